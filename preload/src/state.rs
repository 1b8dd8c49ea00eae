//! The one lock under which memory is watched and records are written.
//!
//! Stores take effect under it, so the log has them in their true order.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU32, Ordering};

use crate::api::trace::Report;
use crate::hooks::alloc::sites::Sites;
use crate::recorder::Recorder;
use crate::runtime::lock::{Guard, Lock, RawLock};
use crate::runtime::{allocator, local, process, thread};
use crate::trace::Trace;
use crate::watch::specs::Specs;
use crate::watch::{self, Watches};
use crate::{code, lifecycle, signals};

pub struct State {
    pub recorder: Recorder,
    pub watches: Watches,
    pub heap_sites: Sites,
    pub specs: Specs,
    pub traces: Vec<Trace>,
    /// By their address, until the program frees them.
    pub trace_reports: BTreeMap<usize, Box<Report>>,
}

pub const LOCK_OFFSET: usize = std::mem::offset_of!(Lock<State>, raw);

pub static STATE: Lock<State> = Lock::new(State {
    recorder: Recorder::new(),
    watches: Watches::new(),
    heap_sites: Sites::new(),
    specs: Specs::new(),
    traces: Vec::new(),
    trace_reports: BTreeMap::new(),
});

/// The process that the state describes.
static OWNER: AtomicU32 = AtomicU32::new(0);

/// The locks besides the state's that fork takes, in their order.
pub static LOCKS: [&RawLock; 5] = [
    &watch::plan::PLANS.raw,
    &code::CODE.raw,
    &signals::actions::ACTIONS.raw,
    &thread::THREADS.raw,
    &allocator::HEAP.raw,
];

#[inline]
pub fn lock() -> Guard<State> {
    let state = lock_for_store();
    watch::windows::close_all();
    state
}

/// As [`lock`], and leaves the fast lane's windows open.
#[inline]
pub fn lock_for_store() -> Guard<State> {
    if OWNER.load(Ordering::Relaxed) != process::id() {
        notice_fork();
    }
    STATE.lock()
}

pub fn try_lock() -> Option<Guard<State>> {
    STATE.try_lock().inspect(|_| watch::windows::close_all())
}

/// Whether the calling thread can wait for the lock without waiting for itself.
#[inline]
pub fn can_lock() -> bool {
    local::get().lock_count.get() == 0
        || !(STATE.raw.is_mine() || LOCKS.iter().any(|lock| lock.is_mine()))
}

pub fn claim_for_this_process() {
    OWNER.store(process::id(), Ordering::Relaxed);
}

/// For a fork that ran no handler of ours, such as `_Fork` while nothing is watched.
#[cold]
fn notice_fork() {
    for lock in LOCKS.into_iter().chain([&STATE.raw]) {
        // SAFETY: we are the first to come here since the fork, so any holder stayed in the parent.
        unsafe { lock.break_open() };
    }
    lifecycle::fork::become_child(&mut STATE.lock());
    watch::windows::close_all();
}
