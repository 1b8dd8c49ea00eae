//! Statics of the shapes that Rust has.

use std::cell::Cell;
use std::hint::black_box;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

#[repr(C)]
struct Settings {
    port: u16,
    verbose: AtomicBool,
    retries: Cell<i32>,
}

static COUNTER: AtomicU64 = AtomicU64::new(0);
static GUARDED: Mutex<u32> = Mutex::new(0);
static mut PAIR: (u64, [u16; 4]) = (0, [0; 4]);
static mut MAYBE: Option<u32> = None;
static mut SETTINGS: Settings = Settings {
    port: 0,
    verbose: AtomicBool::new(false),
    retries: Cell::new(0),
};
static mut SPLIT: (u64, u64) = (2, 3);

thread_local!(static DEPTH: Cell<u32> = const { Cell::new(0) });

struct Tree<T>(T);

impl<T> Tree<T> {
    #[inline(never)]
    fn grow(value: T) -> Box<Self> {
        Box::new(Tree(value))
    }
}

#[inline(never)]
#[unsafe(no_mangle)]
fn bump() -> u64 {
    COUNTER.fetch_add(1, Ordering::SeqCst) // bump
}

#[inline(never)]
fn step(by: u64) -> u64 {
    // SAFETY: there is one thread.
    unsafe {
        SPLIT.0 += by;
        SPLIT.1 *= by;
        SPLIT.0 ^ SPLIT.1
    }
}

fn main() {
    black_box((&raw mut PAIR, &raw mut MAYBE, &raw mut SETTINGS, &GUARDED));
    DEPTH.with(|depth| black_box(depth).set(1));
    black_box(Tree::grow(black_box(step(bump()))));
}
