//! A static, and a block from `Box::new`.

use std::hint::black_box;

static mut HITS: u64 = 0;

#[inline(never)]
fn make() -> Box<u64> {
    black_box(Box::new(1))
}

fn main() {
    unsafe { HITS = black_box(7) }; // GLOBAL
    black_box(&raw const HITS);
    let mut boxed = make();
    *boxed = black_box(9); // BOXED
    black_box(&boxed);
}
