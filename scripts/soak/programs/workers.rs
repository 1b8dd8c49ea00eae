//! Threads that allocate, panic and unwind, and a child process.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};

static COUNTER: AtomicU64 = AtomicU64::new(0);

#[inline(never)]
fn work(seed: u64) -> usize {
    let mut words = BTreeMap::new();
    for number in 0..5000 {
        COUNTER.fetch_add(1, Ordering::Relaxed);
        words.insert(number * seed % 1000, vec![number; 3]);
    }
    assert_ne!(seed, 3);
    words.len()
}

fn main() {
    std::panic::set_hook(Box::new(|_| ()));
    let threads: Vec<_> = (1..=4).map(|seed| std::thread::spawn(move || work(seed))).collect();
    let sizes: Vec<_> = threads.into_iter().map(|thread| thread.join().ok()).collect();
    let child = std::process::Command::new("echo").arg("child").output();
    println!("{sizes:?} {COUNTER:?} {child:?}");
}
