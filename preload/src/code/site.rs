//! A diverted instruction, and what happens when its stub enters the gate.

use std::ops::Range;

use crate::runtime::{local, shelter};
use crate::watch::plan::Plan;
use crate::watch::{loads, replay, table};
use crate::x86::lane::Lane;
use crate::x86::stub::Layout;
use crate::x86::vectors::Vectors;
use crate::{signals, syscalls};

pub struct Site {
    /// The instruction; for a system call, also the one before it that sets the number.
    pub range: Range<usize>,
    pub layout: Layout,
    pub kind: Kind,
    pub lane: Lane,
}

pub enum Kind {
    Store(Plan),
    /// It has made way for the store before it, and never enters the gate.
    Moved,
    /// As `Moved`, for a trap at which [`crate::watch::locals`] has a look.
    Probe,
    Syscall,
}

impl Site {
    /// Whether it is diverted for a store's sake, and so can be put back at any time.
    pub fn is_store(&self) -> bool {
        matches!(self.kind, Kind::Store(_) | Kind::Moved)
    }
}

/// The gate calls this with the thread busy, and then goes on with the registers in its frame.
pub extern "C" fn entered(site: &'static Site) {
    let local = local::get();
    signals::equip_thread();
    // SAFETY: the frame is this call's until the gate is left.
    let registers = unsafe { &mut *local.frame.get() };
    registers.ip = site.range.start;
    match &site.kind {
        // Its fault then logs the read too.
        Kind::Store(plan) if table::hides_pages() && loads::may_read_hidden(plan, registers) => {
            registers.ip = site.layout.native
        }
        Kind::Store(plan) => {
            let vectors = Vectors::Live(local.xmm.get());
            let window = (site.lane.store != 0).then_some(&site.lane.window);
            let store = || replay::recorded(plan, registers, vectors, window);
            // SAFETY: it stays on this stack.
            if unsafe { shelter::on_stack(0, store) } != Some(replay::Outcome::Done) {
                registers.ip = site.layout.native;
            }
        }
        Kind::Moved | Kind::Probe => registers.ip = site.layout.native,
        Kind::Syscall => {
            // While nothing is watched, a handler of the program can interrupt us and use the frame.
            let mut own = *registers;
            // SAFETY: as above.
            if unsafe { shelter::on_stack(0, || syscalls::perform(site, &mut own)) }.is_none() {
                own.ip = site.layout.native;
            }
            // SAFETY: as above.
            unsafe { local.frame.get().write(own) };
        }
    }
}
