//! What the fast lane ([`crate::x86::lane`]) may take for granted about an address.
//!
//! A store that has gone the long way leaves a window: the stretch around it that belongs to one plain
//! variable, or to none. Whoever takes the state lock for anything but a store closes all windows.

use std::cell::UnsafeCell;
use std::ptr::{from_mut, null, null_mut};
use std::sync::atomic::{AtomicU64, Ordering};

use memwatch_core::checksum::WORD;
use memwatch_core::ring::WriteEnd;

use super::table::{self, TOUCHED};
use super::variable::Variable;
use crate::recorder::{Clock, Trails};
use crate::runtime::sys::{self, PAGE};
use crate::state::State;

/// For instructions that go from one variable to the next.
pub const BY_ADDRESS_COUNT: usize = 1 << 15;

/// A window is open while it has this number.
pub static GENERATION: AtomicU64 = AtomicU64::new(1);
pub static BY_ADDRESS: [Locked<Window>; BY_ADDRESS_COUNT] =
    [const { Locked::new(Window::CLOSED) }; _];
pub static RECORDER: Locked<RecorderParts> = Locked::new(RecorderParts {
    ring: null_mut(),
    clock: null_mut(),
    trails: null(),
});

#[repr(transparent)]
pub struct Locked<T>(UnsafeCell<T>);

// SAFETY: it is read and written only under the state lock.
unsafe impl<T> Sync for Locked<T> {}

impl<T> Locked<T> {
    pub const fn new(value: T) -> Self {
        Self(UnsafeCell::new(value))
    }

    #[inline]
    fn set(&self, value: T, _: &mut State) {
        // SAFETY: the caller has the state, and so its lock.
        unsafe { self.0.get().write(value) };
    }
}

#[repr(C, align(64))]
#[derive(Clone, Copy)]
pub struct Window {
    pub start: usize,
    pub end: usize,
    pub generation: u64,
    /// What to add to an address to get its alias.
    pub to_alias: usize,
    /// Null where nothing is watched. The rest are the variable's start, its shadow and its size.
    pub variable: *mut Variable,
    pub base: usize,
    pub shadow: *mut u8,
    pub len: usize,
}

impl Window {
    pub const CLOSED: Self = Self {
        start: 0,
        end: 0,
        generation: 0,
        to_alias: 0,
        variable: null_mut(),
        base: 0,
        shadow: null_mut(),
        len: 0,
    };
}

#[repr(C)]
pub struct RecorderParts {
    pub ring: *mut WriteEnd,
    pub clock: *mut Clock,
    /// Null where no stacks are kept.
    pub trails: *const Trails,
}

/// The caller has the state lock.
#[inline]
pub fn close_all() {
    GENERATION.store(GENERATION.load(Ordering::Relaxed) + 1, Ordering::Relaxed);
}

impl Variable {
    /// Whether a store within it needs nothing but its record.
    #[inline]
    fn is_plain(&self) -> bool {
        let tuning = &self.tuning;
        self.frame.is_none()
            && self.trigger.is_none()
            && !tuning.logs_reads
            && !self.is_freed
            && (tuning.sample, tuning.max_events) == (1, u64::MAX)
            && !(1..WORD as u32).contains(&tuning.mutation_depth)
            && !self.is_redacted()
    }
}

impl State {
    /// Opens the window around `address`, if it can have one, for all sites and for the one that has `own`.
    #[inline]
    pub fn open_window(&mut self, address: usize, own: &Locked<Window>) -> Option<()> {
        let entry =
            table::entry(address).filter(|entry| entry.is_writable() && entry.has(TOUCHED))?;
        (!self.watches.locals.any_armed()).then_some(())?;
        let (stretch, key) = match self.watches.pages.spans(address) {
            Some(spans) => spans.stretch_around(address % PAGE)?,
            None => (0..PAGE, None),
        };
        let page = sys::page_down(address);
        let mut window = Window {
            start: page + stretch.start,
            end: page + stretch.end,
            generation: GENERATION.load(Ordering::Relaxed),
            to_alias: entry.alias(page).wrapping_sub(page),
            ..Window::CLOSED
        };
        if let Some(key) = key {
            let variable = self.watches.variables.get(key);
            (variable.is_plain() && variable.is_announced(&self.recorder)).then_some(())?;
            (window.start, window.end) = (
                window.start.max(variable.range.start),
                window.end.min(variable.range.end),
            );
            (window.base, window.len, window.shadow) = (
                variable.range.start,
                variable.shadow.len(),
                variable.shadow.as_mut_ptr(),
            );
            window.variable = from_mut(variable);
            RECORDER.set(self.recorder.parts()?, self);
        }
        own.set(window, self);
        BY_ADDRESS[address / 4 % BY_ADDRESS_COUNT].set(window, self);
        Some(())
    }
}
