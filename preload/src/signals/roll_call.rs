//! Brings in the threads that were running before signals became ours.
//!
//! Each gets an alternate stack and loses its blocks on the reserved signals. It then waits until the
//! system calls have been diverted, and starts the one that it was in again.

use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use super::RESERVED;
use super::context::Context;
use super::notice::Notice;
use crate::code::CODE;
use crate::code::site::Kind;
use crate::runtime::{local, process, sys};
use crate::x86::registers::{RAX, Registers};
use crate::x86::syscall_sites::{SETUP_LEN, SYSCALL_LEN};

/// libc keeps it for itself, and lets no program block it.
pub const SIGNAL: libc::c_int = 33;

const PATIENCE: Duration = Duration::from_secs(1);
const NO_CALL: usize = usize::MAX;

static ANSWERS: AtomicU32 = AtomicU32::new(0);
static IS_HELD: AtomicU32 = AtomicU32::new(0);

/// The threads go on when it is dropped.
pub struct RollCall {
    /// Whether every thread was found, and answered.
    pub is_complete: bool,
}

impl RollCall {
    /// Uses libc. `own` are memwatch's threads.
    pub fn hold(own: &[u32]) -> Self {
        if process::is_single_threaded() {
            return Self { is_complete: true };
        }
        IS_HELD.store(1, Ordering::Release);
        Self {
            is_complete: call_all(own).is_some(),
        }
    }
}

impl Drop for RollCall {
    fn drop(&mut self) {
        if IS_HELD.swap(0, Ordering::AcqRel) != 0 {
            sys::futex_wake(&IS_HELD, i32::MAX);
        }
    }
}

fn call_all(own: &[u32]) -> Option<()> {
    let deadline = Instant::now() + PATIENCE;
    let mut passed_over = [own, &[sys::gettid()]].concat();
    let mut called: Vec<u32> = Vec::new();
    loop {
        // Counted before the listing, which then has every thread that these have started.
        let answers = ANSWERS.load(Ordering::Acquire) as usize;
        let tids = threads()?;
        called.retain(|tid| tids.contains(tid));
        for tid in tids {
            if !called.contains(&tid) && !passed_over.contains(&tid) {
                let is_called =
                    takes_signals(tid) && Notice::RollCall(waiting_call(tid)).send(tid).is_ok();
                if is_called {
                    &mut called
                } else {
                    &mut passed_over
                }
                .push(tid);
            }
        }
        if answers >= called.len() {
            return Some(());
        }
        (Instant::now() < deadline).then(|| sys::sleep(Duration::from_micros(200)))?;
    }
}

/// Uses libc.
pub fn threads() -> Option<Vec<u32>> {
    let entries = std::fs::read_dir("/proc/self/task").ok()?;
    Some(
        entries
            .filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok())
            .collect(),
    )
}

/// A main thread that has ended is still listed, and so are the kernel's workers for io_uring.
pub fn takes_signals(tid: u32) -> bool {
    let starts =
        |field, start| sys::status_field(tid, field).is_none_or(|value| value.starts_with(start));
    !starts("State", "Z") && !starts("Name", "iou-")
}

pub fn waiting_call(tid: u32) -> usize {
    let text = sys::read_file(&format!("/proc/self/task/{tid}/syscall")).unwrap_or_default();
    let number = String::from_utf8_lossy(&text)
        .split(' ')
        .next()
        .and_then(|word| word.parse().ok());
    number.unwrap_or(NO_CALL)
}

/// Runs in the handler of each thread that was called.
pub(super) fn answer(context: &mut Context, waiting_call: usize, was_busy: bool) {
    let local = local::get();
    local
        .blocked
        .set(local.blocked.get() | context.mask & RESERVED);
    context.mask &= !RESERVED;
    sys::set_signal_mask(!RESERVED);
    ANSWERS.fetch_add(1, Ordering::AcqRel);
    // A busy thread may hold a lock that the caller needs.
    if was_busy {
        return;
    }
    while IS_HELD.load(Ordering::Acquire) != 0 {
        sys::futex_wait(&IS_HELD, 1, None);
    }
    context.edit(|registers| restart_call(registers, waiting_call));
}

/// Undoes the EINTR that a signal of ours has caused, for a thread that is not in the gate.
pub fn restart_call(registers: &mut Registers, waiting_call: usize) {
    if crate::modules::own_range().contains(&registers.ip) {
        return;
    }
    let call = registers.ip.wrapping_sub(SYSCALL_LEN);
    let code = CODE.lock();
    let before = code.original_bytes(call.wrapping_sub(SETUP_LEN)..registers.ip);
    if registers.general[RAX] as isize == -libc::EINTR as isize {
        match before[..] {
            [0xb8, low, high, 0, 0, 0x0f, 0x05] => {
                (registers.general[RAX], registers.ip) =
                    (u16::from_le_bytes([low, high]).into(), call)
            }
            [.., 0x0f, 0x05] if waiting_call != NO_CALL => {
                (registers.general[RAX], registers.ip) = (waiting_call, call)
            }
            _ => {}
        }
    }
    // The call may have been diverted since, by a jump in the place of the instruction before it.
    let setup = code.site_at(registers.ip.wrapping_sub(SETUP_LEN));
    if let Some(site) = setup.filter(|site| {
        matches!(site.kind, Kind::Syscall) && site.range.end == registers.ip + SYSCALL_LEN
    }) {
        registers.ip = site.range.start;
    }
}
