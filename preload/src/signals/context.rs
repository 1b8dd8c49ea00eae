//! What the kernel hands to a signal handler.

use libc::c_int;

use super::notice::Notice;
use super::{RESERVED, bit};
use crate::runtime::sys;
use crate::x86::registers::Registers;

/// The part of `siginfo_t` that the kernel fills.
#[repr(C)]
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Info {
    pub signal: c_int,
    pub errno: c_int,
    pub code: c_int,
    pub padding: c_int,
    pub fields: [usize; 4],
}

impl Info {
    /// The fault of a store to a page that is mapped, and not writable.
    pub fn denied(address: usize) -> Self {
        const SEGV_ACCERR: c_int = 2;
        Self {
            signal: libc::SIGSEGV,
            code: SEGV_ACCERR,
            fields: [address, 0, 0, 0],
            ..Self::default()
        }
    }

    /// What the kernel sends when it cannot build a signal's frame.
    pub fn no_room_for_frame() -> Self {
        Self {
            signal: libc::SIGSEGV,
            code: libc::SI_KERNEL,
            ..Self::default()
        }
    }

    /// Whether the interrupted instruction raised it.
    pub fn is_fault(&self) -> bool {
        self.code > 0 && bit(self.signal) & RESERVED != 0 && Notice::of(self).is_none()
    }

    pub fn address(&self) -> usize {
        self.fields[0]
    }

    pub fn send(&self, pid: u32, tid: u32) -> Result<(), sys::Errno> {
        let whole = WholeInfo {
            info: *self,
            rest: [0; 10],
        };
        let args = [
            pid as usize,
            tid as usize,
            self.signal as usize,
            &raw const whole as usize,
        ];
        // SAFETY: the kernel reads a whole `siginfo_t`.
        unsafe { sys::call(libc::SYS_rt_tgsigqueueinfo, &args) }.map(drop)
    }
}

#[repr(C)]
#[derive(Clone, Copy)]
pub struct WholeInfo {
    pub info: Info,
    pub rest: [usize; 10],
}

/// The kernel's `ucontext`, whose mask is shorter than libc's.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Context {
    flags: usize,
    link: usize,
    pub stack: libc::stack_t,
    pub machine: libc::mcontext_t,
    pub mask: u64,
}

impl Context {
    pub fn register(&self, slot: c_int) -> usize {
        self.machine.gregs[slot as usize] as usize
    }

    pub fn set_register(&mut self, slot: c_int, value: usize) {
        self.machine.gregs[slot as usize] = value as i64;
    }

    pub fn ip(&self) -> usize {
        self.register(libc::REG_RIP)
    }

    pub fn set_ip(&mut self, ip: usize) {
        self.set_register(libc::REG_RIP, ip);
    }

    pub fn sp(&self) -> usize {
        self.register(libc::REG_RSP)
    }

    pub fn registers(&self) -> Registers {
        Registers::from_context(&self.machine)
    }

    pub fn edit<R>(&mut self, change: impl FnOnce(&mut Registers) -> R) -> R {
        let mut registers = self.registers();
        let result = change(&mut registers);
        registers.write_to(&mut self.machine);
        result
    }

    /// For a fault: whether it was a page fault of a store.
    pub fn is_store_fault(&self) -> bool {
        const PAGE_FAULT: usize = 14;
        const WRITE: usize = 2;
        self.register(libc::REG_TRAPNO) == PAGE_FAULT && self.register(libc::REG_ERR) & WRITE != 0
    }

    /// For a fault: whether it was a page fault of a read of data.
    pub fn is_load_fault(&self) -> bool {
        const WRITE_OR_FETCH: usize = 2 | 16;
        self.register(libc::REG_TRAPNO) == 14 && self.register(libc::REG_ERR) & WRITE_OR_FETCH == 0
    }

    /// Makes it look as if `info`'s page fault had been a store's.
    pub fn describe_store_fault(&mut self, info: &Info) {
        self.set_register(libc::REG_TRAPNO, 14);
        self.set_register(libc::REG_ERR, 6);
        self.set_register(libc::REG_CR2, info.address());
    }
}
