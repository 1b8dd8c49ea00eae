//! What stands in for libc on the program's threads: system calls, memory, locks and thread state.

pub mod allocator;
pub mod guarded;
mod intrinsics;
pub mod local;
pub mod lock;
pub mod maps;
pub mod own_thread;
#[cfg(not(test))]
mod private_libc;
pub mod process;
pub mod shelter;
pub mod sys;
pub mod thread;
