//! System calls without libc, for processes that borrow our memory and so our `errno`.

use std::arch::asm;

use libc::c_long;

pub const SIGNAL_SET_BYTES: usize = 8;

/// # Safety
/// The calling process must own none of these descriptors.
pub unsafe fn close_from(first: usize) {
    // SAFETY: the caller's promise; `limits` has the size of a `struct rlimit`.
    unsafe {
        if call(libc::SYS_close_range, [first, u32::MAX as usize, 0, 0]) != 0 {
            let (mut limits, files) = ([1024usize; 2], libc::RLIMIT_NOFILE as usize);
            let arguments = [files, limits.as_mut_ptr() as usize, 0, 0];
            call(libc::SYS_getrlimit, arguments);
            for fd in first..limits[0].min(1 << 20) {
                call(libc::SYS_close, [fd, 0, 0, 0]);
            }
        }
    }
}

/// Returns the mask that was in force.
pub fn set_signal_mask(mask: u64) -> u64 {
    let mut old = 0u64;
    let (new_at, old_at) = (&raw const mask as usize, &raw mut old as usize);
    let arguments = [libc::SIG_SETMASK as usize, new_at, old_at, SIGNAL_SET_BYTES];
    // SAFETY: both sets have the size given.
    unsafe { call(libc::SYS_rt_sigprocmask, arguments) };
    old
}

/// A system call that leaves `errno` alone, and returns a negative error number.
///
/// # Safety
/// That of the call.
pub unsafe fn call(number: c_long, [a, b, c, d]: [usize; 4]) -> isize {
    let result;
    // SAFETY: the caller's promise.
    unsafe {
        asm!("syscall", inlateout("rax") number as isize => result, in("rdi") a, in("rsi") b,
            in("rdx") c, in("r10") d, in("r8") 0, out("rcx") _, out("r11") _, options(nostack));
    }
    result
}

/// Runs `entry` in a new process, on the stack that ends at `top`.
///
/// # Safety
/// The stack and the argument must outlive that process's use of our memory.
pub unsafe fn clone<T>(
    flags: i32,
    top: usize,
    entry: extern "C" fn(&T) -> !,
    argument: &T,
) -> isize {
    let result;
    // SAFETY: the caller's promise. The child never leaves this block.
    unsafe {
        asm!("syscall", "test rax, rax", "jnz 2f", "mov rdi, r13", "call r12", "2:",
            inlateout("rax") libc::SYS_clone as isize => result, in("rdi") flags as usize,
            in("rsi") top, in("r12") entry, in("r13") argument, out("rcx") _, out("r11") _);
    }
    result
}
