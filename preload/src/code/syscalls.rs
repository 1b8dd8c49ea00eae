//! Diverts the `syscall` instructions of a module, so that calls made inside libc are seen too.

use std::ops::Range;

use super::Code;
use super::site::Kind;
use crate::modules::{Module, bytes_at};
use crate::x86::lane::Lane;
use crate::x86::stub;
use crate::x86::syscall_sites::{self, SETUP_LEN, SYSCALL_LEN, SyscallSite, Uncharted};

impl Code {
    /// Returns false if some call that `matters` could not be diverted. Signals must be ours.
    pub fn divert_syscalls(
        &mut self,
        module: &Module,
        matters: fn(u32) -> bool,
        is_running: bool,
    ) -> bool {
        let trust = if module.is_go() {
            Uncharted::Code
        } else {
            Uncharted::Doubtful
        };
        module.code().fold(true, |all_done, segment| {
            // SAFETY: it is a readable segment.
            let code = unsafe { bytes_at(&segment) };
            let mut sites =
                syscall_sites::find(code, segment.start, |at| module.function_before(at), trust);
            sites.retain(|site| {
                site.number.is_none_or(matters) && self.site_at(site.address).is_none()
            });
            // The vDSO cannot be protected in parts.
            let pages = if module.is_vdso() {
                module.range.clone()
            } else {
                segment
            };
            (sites.is_empty() || self.divert_all(&sites, pages, is_running)) && all_done
        })
    }

    /// Diverts the call with this number in one small function of libc. This runs in every process,
    /// so it matches bytes and spares building the decoder's tables.
    pub fn divert_wrapper(
        &mut self,
        function: Range<usize>,
        number: libc::c_long,
        is_running: bool,
    ) -> bool {
        let number = number as u32;
        let pattern = [&[0xb8], &number.to_le_bytes()[..], &[0x0f, 0x05]].concat();
        // SAFETY: it is a function of a loaded module.
        let found = unsafe { bytes_at(&function) }
            .windows(pattern.len())
            .position(|bytes| bytes == pattern);
        found.is_some_and(|at| {
            let site = SyscallSite {
                address: function.start + at + SETUP_LEN,
                number: Some(number),
                follows_setup: true,
                likely_number: Some(number),
            };
            self.divert_all(&[site], function, is_running)
        })
    }

    fn divert_all(&mut self, sites: &[SyscallSite], pages: Range<usize>, is_running: bool) -> bool {
        let Some(_writable) = Self::writable(pages) else {
            return false;
        };
        // Last first, because a short jump depends on the bytes after it.
        let missed = sites
            .iter()
            .rev()
            .filter(|site| self.divert_one(site, is_running).is_none());
        missed.count() == 0
    }

    fn divert_one(&mut self, found: &SyscallSite, is_running: bool) -> Option<()> {
        if self
            .site_at(found.address - SETUP_LEN)
            .is_some_and(|site| site.range.contains(&found.address))
        {
            return Some(());
        }
        let number = found.number.filter(|_| found.follows_setup);
        let (start, len) = match number {
            Some(_) => (found.address - SETUP_LEN, SETUP_LEN),
            None => (found.address, SYSCALL_LEN),
        };
        // A hook's short jump may depend on these bytes.
        self.patches_over(start..start + len)
            .next()
            .is_none()
            .then_some(())?;
        let end = found.address + SYSCALL_LEN;
        let site = self.add_site(start..end, Kind::Syscall, |code, site| {
            Some((stub::for_syscall(code, number, site, end), Lane::none()))
        })?;
        if !self.divert(start, len, site.layout.code.start, Some(site), is_running) {
            self.divert_by_trap(start, site.layout.code.start, Some(site))?;
        }
        Some(())
    }
}
