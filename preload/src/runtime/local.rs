//! The per-thread words that assembly and generated code reach through `fs`.

use std::arch::{asm, global_asm};
use std::cell::{Cell, UnsafeCell};
use std::sync::atomic::{Ordering, compiler_fence};

use super::lock::RawLock;
use super::thread::Thread;
use super::{process, sys};
use crate::recorder::Place;
use crate::signals::ThreadSignals;
use crate::x86::registers::Registers;

/// More locks than one thread ever holds at once.
const MOST_LOCKS: usize = 12;

/// All zeros is its state in a new thread.
#[repr(C, align(16))]
pub struct Local {
    /// The program's xmm registers while the thread is in the gate.
    pub xmm: UnsafeCell<[[u8; 16]; 16]>,
    /// The program's other registers while the thread is in the gate.
    pub frame: UnsafeCell<Registers>,
    pub stub: Cell<StubSlots>,
    /// The stub slots as they were when a signal interrupted the program.
    pub interrupted_stub: Cell<StubSlots>,
    pub signals: ThreadSignals,
    /// Above zero while our code runs: stubs step aside, and the program's signals wait.
    pub busy: Cell<u32>,
    /// Not zero when a signal waits for `busy` to reach zero.
    pub pending: Cell<u32>,
    /// The top of the thread's own stack, or zero before it has one.
    pub stack_top: Cell<usize>,
    pub thread: Cell<Option<&'static Thread>>,
    /// Where `shelter` goes on after a fault in our own code, or zero.
    pub recovery: Cell<usize>,
    /// The reserved signals that the program believes to be blocked.
    pub blocked: Cell<u64>,
    /// The reserved signals that were sent to the thread and are not delivered yet.
    pub held: Cell<u64>,
    /// The alternate stack that the program believes it has.
    pub program_stack: Cell<libc::stack_t>,
    /// The alternate stack that the kernel really has; zero until it is installed.
    pub own_stack: Cell<libc::stack_t>,
    /// The value of `blocked` to go back to when a vfork child has left, plus [`VFORKED`].
    pub before_vfork: Cell<u64>,
    /// The thread is one of memwatch's own.
    pub is_own_thread: Cell<bool>,
    /// A guarded access or the copy of an instruction has faulted since this was last cleared.
    pub has_faulted: Cell<bool>,
    /// Stack pages that are known to be readable.
    pub readable_stack: Cell<(usize, usize)>,
    /// The program's call into a database's client library, if its `sp` is not zero.
    pub library_call: Cell<Place>,
    /// Not zero while the thread is in a call to a JDBC driver.
    pub jdbc_call: Cell<usize>,
    /// Whether it carries virtual threads, once the JDBC agent has asked.
    pub java_thread_kind: Cell<u8>,
    /// The thread's id, and the process in which it was read.
    pub known_tid: Cell<u32>,
    known_in: Cell<u32>,
    pub lock_count: Cell<usize>,
    pub locks: [Cell<Option<&'static RawLock>>; MOST_LOCKS],
}

/// Marks [`Local::before_vfork`] as set. It is SIGKILL's bit, which no mask uses.
pub const VFORKED: u64 = 1 << (libc::SIGKILL - 1);

/// Where a stub keeps what it needs before it knows whether to enter the gate.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct StubSlots {
    pub rax: usize,
    pub rcx: usize,
}

// The initial-exec model, which stable Rust cannot ask for, gives one fixed offset for all threads.
global_asm!(
    ".pushsection .tbss,\"awT\",@nobits",
    ".p2align 4",
    ".globl memwatch_local",
    ".hidden memwatch_local",
    ".type memwatch_local, @tls_object",
    "memwatch_local:",
    ".zero {size}",
    ".popsection",
    size = const size_of::<Local>(),
);

/// How far [`Local`] is from the thread pointer.
#[inline(always)]
pub fn offset() -> isize {
    let offset;
    // SAFETY: it reads a GOT entry that the loader filled before any of our code ran.
    unsafe {
        asm!("mov {}, [rip + memwatch_local@GOTTPOFF]", out(reg) offset,
            options(pure, nomem, nostack, preserves_flags));
    }
    offset
}

/// The address of the calling thread's control block.
#[inline(always)]
pub fn thread_pointer() -> usize {
    let pointer;
    // SAFETY: the ABI keeps the thread pointer at fs:0.
    unsafe {
        asm!("mov {}, qword ptr fs:[0]", out(reg) pointer, options(pure, nomem, nostack, preserves_flags));
    }
    pointer
}

/// What we or the kernel write around the thread pointer `pointer`: our words, `errno`, and libc's block.
pub fn control_data(pointer: usize) -> std::ops::Range<usize> {
    const CONTROL_BLOCK: usize = 0x900;
    // SAFETY: it only gives an address.
    let errno = thread_pointer() - unsafe { libc::__errno_location() } as usize;
    pointer.saturating_sub(errno.max(offset().unsigned_abs()))
        ..pointer.saturating_add(CONTROL_BLOCK)
}

#[inline(always)]
pub fn get() -> &'static Local {
    // SAFETY: the block lives as long as the thread, all zeros is valid, and `Local` is not `Sync`.
    unsafe { &*(thread_pointer().wrapping_add_signed(offset()) as *const Local) }
}

impl Local {
    /// The thread's id, also in a child of fork or vfork.
    #[inline]
    pub fn tid(&self) -> u32 {
        if self.before_vfork.get() != 0 {
            return sys::gettid();
        }
        if self.known_in.get() == process::id() {
            return self.known_tid.get();
        }
        let tid = sys::gettid();
        if !process::is_vfork_child() {
            self.known_tid.set(tid);
            self.known_in.set(process::id());
        }
        tid
    }

    /// Whether a vfork child is borrowing this thread. Once it has left, undoes what it changed.
    #[inline]
    pub fn lent_to_vfork_child(&self) -> bool {
        let before = self.before_vfork.get();
        if before == 0 {
            return false;
        }
        let lent = process::is_vfork_child();
        if !lent {
            self.blocked.set(before & !VFORKED);
            self.before_vfork.set(0);
        }
        lent
    }

    /// Reads a field that a signal handler on this thread may have changed.
    #[inline(always)]
    pub fn signal_waits(&self) -> bool {
        compiler_fence(Ordering::SeqCst);
        // SAFETY: the cell is valid, and only this thread touches it.
        unsafe { self.pending.as_ptr().read_volatile() != 0 }
    }
}

/// While one exists, the program's signal handlers do not run on this thread.
pub struct Busy(&'static Local);

impl Busy {
    #[inline(always)]
    pub fn enter() -> Self {
        let local = get();
        local.busy.set(local.busy.get() + 1);
        compiler_fence(Ordering::SeqCst);
        Self(local)
    }
}

impl Drop for Busy {
    #[inline(always)]
    fn drop(&mut self) {
        compiler_fence(Ordering::SeqCst);
        let depth = self.0.busy.get() - 1;
        self.0.busy.set(depth);
        if depth == 0 && self.0.signal_waits() {
            trap_for_waiting_signal();
        }
    }
}

/// Faults on purpose, so that the signal handler can deliver the signal that waits.
#[unsafe(naked)]
pub extern "C" fn trap_for_waiting_signal() {
    std::arch::naked_asm!(".cfi_startproc", "hlt", "ret", ".cfi_endproc")
}
