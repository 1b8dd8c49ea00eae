//! Signals, shared with a program that must not notice.
//!
//! Once something is watched, the kernel delivers every handled signal to [`handler`], on the thread's own
//! stack. The program's handlers, its alternate stack and its mask of the [`RESERVED`] signals exist only
//! in our tables, and [`deliver`] acts on them as the kernel would.

pub mod actions;
mod context;
mod deliver;
mod faults;
mod handler;
pub mod masks;
pub mod notice;
pub mod roll_call;

use std::cell::Cell;
use std::sync::atomic::{AtomicBool, Ordering};

pub use context::{Context, Info};
pub use deliver::interrupted_place;
use libc::c_int;

use crate::runtime::{local, shelter, sys, thread};

/// The signal's place in a mask.
pub const fn bit(signal: c_int) -> u64 {
    1 << (signal - 1)
}

/// The signals that instructions raise. The kernel kills a thread that has one blocked, so none ever is.
pub const RESERVED: u64 = bit(libc::SIGSEGV)
    | bit(libc::SIGBUS)
    | bit(libc::SIGFPE)
    | bit(libc::SIGILL)
    | bit(libc::SIGTRAP);

static ARE_OURS: AtomicBool = AtomicBool::new(false);

#[inline]
pub fn are_ours() -> bool {
    ARE_OURS.load(Ordering::Acquire)
}

/// All zeros is its state in a new thread.
#[repr(C)]
pub struct ThreadSignals {
    /// The signal that came while the thread was busy. All others are blocked until it is delivered.
    stashed: Cell<Info>,
    mask_before_stash: Cell<u64>,
    /// What came with the reserved signal that was held last.
    held_info: Cell<Info>,
    /// Why the last guarded access or copy of an instruction failed.
    pub last_fault: Cell<Info>,
    /// The mask of a call such as `sigsuspend`, under which the signal that ended it is handled.
    temporary_mask: Cell<u64>,
    has_temporary_mask: Cell<bool>,
    /// A signal of ours may have interrupted the current system call.
    pub was_nudged: Cell<bool>,
    /// The program is paused, or this thread is to pause it.
    pub must_park: Cell<bool>,
}

/// Whether a signal for the program has come to the calling thread, and can be delivered.
pub fn one_waits() -> bool {
    let local = local::get();
    local.signal_waits()
        && (local.signals.stashed.get().signal != 0 || local.held.get() & !local.blocked.get() != 0)
}

/// Routes all signals through our handler.
pub fn take_over() {
    actions::wrap_all();
    ARE_OURS.store(true, Ordering::Release);
    equip_thread();
    masks::make_virtual();
}

/// Gives the calling thread, which must be busy, an alternate stack of ours.
#[inline]
pub fn equip_thread() {
    if local::get().own_stack.get().ss_size == 0 && are_ours() {
        install_own_stack();
    }
}

#[cold]
fn install_own_stack() {
    let local = local::get();
    let install = || {
        let stack = thread::current()?.stack.clone();
        let own = libc::stack_t {
            ss_sp: stack.start as *mut _,
            ss_flags: 0,
            ss_size: stack.len(),
        };
        let mut theirs = own;
        // SAFETY: the kernel reads one description and fills the other.
        unsafe {
            sys::call(
                libc::SYS_sigaltstack,
                &[&raw const own as usize, &raw mut theirs as usize],
            )
        }
        .ok()?;
        local.program_stack.set(theirs);
        // A vfork child's setting does not reach the thread that it borrows.
        if !crate::runtime::process::is_vfork_child() {
            local.own_stack.set(own);
        }
        Some(())
    };
    // The kernel refuses the change while we stand on the program's alternate stack.
    sys::without_signals(|| shelter::run_on_own_stack(install));
}
