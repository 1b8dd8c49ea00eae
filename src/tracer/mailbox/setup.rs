//! Gives a Go program its mailbox and its stubs, before it has run an instruction of its own.

use rustc_hash::FxHashMap;

use super::Mailbox;
use super::code::{self, HOOKS, Page};
use crate::go::{self, Memory};
use crate::tracer::process::Image;
use crate::tracer::thread::{Registers, Thread};

/// Where the page of code is asked for, below the program.
const PAGE_BELOW: u64 = 64 << 10;

/// The sites that jump to a stub, by the address of that stub's own breakpoint.
pub type Stubs = FxHashMap<u64, go::Site>;

/// What the code of the setup has taken the place of.
pub struct Setup {
    registers: Registers,
    code: Vec<u8>,
    has_descriptor: bool,
}

fn busy_sites(image: &Image) -> impl Iterator<Item = &go::Site> {
    (image.program.go_sites()).filter(|site| HOOKS.contains(&site.hook))
}

impl Setup {
    /// For a thread that stands at the end of its exec.
    pub fn begin(thread: Thread, image: &Image) -> Option<Self> {
        busy_sites(image).next()?;
        let (space, registers) = (image.space.as_ref()?, thread.registers()?);
        let code = space.vector(registers.rip, code::setup().len() as u64)?;
        space.write(registers.rip, code::setup()).ok()?;
        let start = image
            .program
            .binary()
            .extent()
            .start
            .wrapping_add(image.bias);
        let r12 = start.saturating_sub(PAGE_BELOW);
        thread.set_registers(&Registers { r12, ..registers });
        Some(Self {
            registers,
            code,
            has_descriptor: true,
        })
    }

    /// Whether a thread that has stopped here has met one of its two breakpoints.
    pub fn has_stopped(&self, ip: u64) -> bool {
        let before = ip.wrapping_sub(self.registers.rip).wrapping_sub(1);
        code::setup().get(before as usize) == Some(&0xcc)
    }

    /// Returns true at the first breakpoint. At the second, it puts the program back as it was.
    pub fn advance(&mut self, thread: Thread, image: &Image) -> bool {
        let is_first = std::mem::take(&mut self.has_descriptor);
        if let Some(space) = image.space.as_ref().filter(|_| !is_first) {
            _ = space.write(self.registers.rip, &self.code);
            thread.set_registers(&Registers {
                rax: 0,
                orig_rax: u64::MAX,
                ..self.registers
            });
        }
        is_first
    }
}

impl Mailbox {
    /// At the setup's first breakpoint. A site that cannot be diverted is left to its breakpoint.
    pub fn install(thread: Thread, registers: &Registers, image: &Image) -> Option<(Self, Stubs)> {
        let [descriptor, address, page_at] = [registers.rbx, registers.r13, registers.r12];
        [descriptor, address, page_at]
            .iter()
            .all(|&result| result as i64 >= 0)
            .then_some(())?;
        let mailbox = Self::open(&format!("/proc/{}/fd/{descriptor}", thread.0)).ok()?;
        let (space, mut page) = (image.space.as_ref()?, Page::new(page_at, address));
        let mut jumps = Vec::new();
        for site in busy_sites(image) {
            let Some([start, end]) = site.movable else {
                continue;
            };
            let moved = image.program.binary().bytes_at(&(start..end))?;
            let (site_at, start) = (
                (site.address - start) as usize,
                start.wrapping_add(image.bias),
            );
            jumps.push((start, page.add_stub(site, moved, start, site_at)?, *site));
        }
        space.write(page_at, &page.code).ok()?;
        let stubs = jumps
            .into_iter()
            .filter_map(|(start, (jump, breakpoint), site)| {
                space.write(start, &jump).ok().map(|()| (breakpoint, site))
            });
        Some((mailbox, stubs.collect()))
    }
}
