//! Signals that memwatch sends to the program's threads, and that the program never sees.

use libc::c_int;

use super::Info;
use crate::runtime::{process, sys};

const MAGIC: usize = u64::from_le_bytes(*b"memwatch") as usize;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Notice {
    /// The thread waits in a userfaultfd fault at this address.
    Fault(usize),
    /// The thread is to start its system call again.
    Nudge,
    /// See [`super::roll_call`]. It holds the number of the call that the thread waits in, if known.
    RollCall(usize),
}

impl Notice {
    pub fn of(info: &Info) -> Option<Self> {
        let [_, magic, kind, value] = info.fields;
        (info.code == libc::SI_QUEUE && magic == MAGIC).then_some(match kind {
            0 => Self::Fault(value),
            1 => Self::Nudge,
            _ => Self::RollCall(value),
        })
    }

    pub fn send(self, tid: u32) -> Result<(), sys::Errno> {
        let (signal, kind, value): (c_int, _, _) = match self {
            Self::Fault(address) => (libc::SIGSEGV, 0, address),
            Self::Nudge => (libc::SIGSEGV, 1, 0),
            Self::RollCall(number) => (super::roll_call::SIGNAL, 2, number),
        };
        let pid = process::id();
        let info = Info {
            signal,
            code: libc::SI_QUEUE,
            fields: [pid as usize, MAGIC, kind, value],
            ..Info::default()
        };
        match self {
            // A vfork child faults in our memory, and is a process of its own.
            Self::Fault(_) => info.send(pid, tid).or_else(|_| info.send(tid, tid)),
            _ => info.send(pid, tid),
        }
    }
}
