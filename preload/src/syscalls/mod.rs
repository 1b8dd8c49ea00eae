//! The program's system calls, made on its behalf where they meet watched memory or our signals.

mod bounce;
mod in_flight;
mod inputs;
mod mappings;
mod rules;
mod signals;
mod stores;

pub use in_flight::{Outputs, interrupt_calls_that_store_in};
use libc::c_long;
use memwatch_core::ring::write_record::Via;
pub use rules::matters;

use crate::code::site::Site;
use crate::lifecycle::{exec, exit, fork, threads};
use crate::recorder::{self, Place};
use crate::runtime::local;
use crate::trace;
use crate::watch::{Cause, locals, table};
use crate::x86::gate;
use crate::x86::registers::{R11, RAX, RCX, Registers};

#[derive(Clone, Copy)]
pub struct Syscall {
    pub number: c_long,
    pub args: [usize; 6],
    pub place: Place,
}

/// How a call ends for the thread in the gate.
pub enum Verdict {
    Returned(isize),
    /// It starts over, after any signal that waits.
    Again,
    /// The stub makes it.
    Native,
    /// The stub makes it, and a child borrows the thread.
    Vfork,
}

impl From<Option<isize>> for Verdict {
    fn from(result: Option<isize>) -> Self {
        result.map_or(Self::Again, Self::Returned)
    }
}

impl Syscall {
    /// `None` means that it is to start over.
    #[inline]
    pub fn make(&self) -> Option<isize> {
        if table::hides_pages() {
            inputs::make(self)
        } else {
            self.make_plainly()
        }
    }

    #[inline]
    fn make_plainly(&self) -> Option<isize> {
        let local = local::get();
        local.signals.was_nudged.set(false);
        // SAFETY: it is the program's own call, perhaps with buffers of ours in the place of its own.
        let result = unsafe { gate::syscall(self.number as usize, &self.args) }?;
        let is_our_doing = result == -libc::EINTR as isize
            && !crate::signals::one_waits()
            && local.signals.was_nudged.get();
        (!is_our_doing).then_some(result)
    }

    pub fn with_arg(mut self, index: usize, value: usize) -> Self {
        self.args[index] = value;
        self
    }

    pub fn cause(&self) -> Cause {
        Cause::at(Via::Syscall(self.number as u16), self.place)
    }
}

/// `registers` are those at `site`, and become those with which the thread goes on.
pub fn perform(site: &Site, registers: &mut Registers) {
    let call = Syscall {
        number: (registers.general[RAX] as u32).into(),
        args: registers.syscall_arguments(),
        place: Place::of(registers),
    };
    match dispatch(&call, registers) {
        Verdict::Returned(result) => {
            locals::after_syscall(&mut call.cause());
            registers.ip = site.range.end;
            registers.general[RAX] = result as usize;
            (registers.general[RCX], registers.general[R11]) = (registers.ip, registers.flags);
        }
        Verdict::Again => {}
        Verdict::Native => registers.ip = site.layout.native,
        Verdict::Vfork => registers.ip = site.layout.vfork.start,
    }
}

#[allow(non_upper_case_globals, reason = "they are libc's names")]
fn dispatch(call: &Syscall, registers: &mut Registers) -> Verdict {
    use libc::*;
    match call.number {
        SYS_execve | SYS_execveat => exec::perform(call).into(),
        SYS_clone | SYS_clone3 | SYS_fork | SYS_vfork => fork::perform(call, registers),
        SYS_exit | SYS_exit_group => exit::perform(call),
        SYS_unshare | SYS_setns => threads::alone(|| call.make()).into(),
        SYS_rt_sigaction => signals::action(call).into(),
        SYS_rt_sigprocmask => signals::mask(call).into(),
        SYS_sigaltstack => signals::alternate_stack(call).into(),
        SYS_rt_sigpending => signals::pending(call).into(),
        SYS_rt_sigsuspend => signals::under_mask(call, 0, Syscall::make).into(),
        SYS_ppoll => signals::under_mask(call, 3, stores::perform).into(),
        SYS_epoll_pwait | SYS_epoll_pwait2 => signals::under_mask(call, 4, stores::perform).into(),
        SYS_pselect6 => signals::pselect(call).into(),
        SYS_mmap | SYS_munmap | SYS_mremap if trace::is_any_running() => {
            mappings::remap_in_trace(call)
        }
        SYS_mmap | SYS_munmap | SYS_mremap | SYS_brk => mappings::remap(call),
        SYS_mprotect | SYS_pkey_mprotect => mappings::protect(call),
        SYS_madvise => mappings::advise(call),
        SYS_io_uring_setup | SYS_io_setup => {
            let message = "the program uses io_uring or kernel AIO; a request that stores on a watched page fails with EFAULT";
            recorder::diagnose("async_io", message);
            stores::perform(call).into()
        }
        SYS_arch_prctl | SYS_rt_sigreturn
            if rules::of(call.number, &call.args) == rules::Rule::StoresNothing =>
        {
            Verdict::Native
        }
        _ if !table::hides_pages()
            && rules::of(call.number, &call.args) == rules::Rule::StoresNothing =>
        {
            Verdict::Native
        }
        _ => stores::perform(call).into(),
    }
}
