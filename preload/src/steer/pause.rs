//! Holds the program's threads in our signal handler, each with its own context intact, until they may go on.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::time::{Duration, Instant};

use memwatch_core::control::{Reply, StoppedThread};
use memwatch_core::terminal;

use super::{debugger, server};
use crate::lifecycle::{activation, threads};
use crate::recorder::Place;
use crate::runtime::lock::ForkResetLock;
use crate::runtime::{local, process, shelter, sys};
use crate::signals::notice::Notice;
use crate::signals::{Context, actions, roll_call};
use crate::state;
use crate::x86::registers::{RBP, RSP, Registers};

const PATIENCE: Duration = Duration::from_secs(2);
const NAP: Duration = Duration::from_millis(100);
const REGISTERS: &str = "rax rcx rdx rbx rsp rbp rsi rdi r8 r9 r10 r11 r12 r13 r14 r15 rip flags";

/// The pid of the process that is paused, so that a forked child is not.
static PAUSED: AtomicU32 = AtomicU32::new(0);
static IS_RESUME_ASKED: AtomicBool = AtomicBool::new(false);
/// Each thread with whether it is a writer.
static PARKED: ForkResetLock<Vec<(u32, Registers, bool)>> = ForkResetLock::new();

/// A writer on its way to park: its id, where it stored, and what matched.
pub type Match = (u32, Place, String);

fn is_paused() -> bool {
    PAUSED.load(Acquire) == process::id()
}

/// The calling thread parks as soon as it is back in the program's code.
pub fn park_soon() {
    let local = local::get();
    local.signals.must_park.set(true);
    local.pending.set(1);
}

/// For a write that meets the condition.
pub fn stop_at(place: Place, what: String, matches: &mut Vec<Match>) {
    if !process::is_vfork_child() && activation::is_active() {
        matches.push((local::get().tid(), place, what));
        park_soon();
    }
}

/// Has the other threads park, and returns how many have not within the time.
fn gather() -> usize {
    let deadline = Instant::now() + PATIENCE;
    let mut called = Vec::new();
    loop {
        // Taken first: a thread that has parked starts no other.
        let mut settled =
            PARKED.with(|parked| parked.iter().map(|&(tid, ..)| tid).collect::<Vec<_>>());
        settled.extend(threads::own_ids().into_iter().chain([sys::gettid()]));
        let mut missing = roll_call::threads().unwrap_or_default();
        missing.retain(|&tid| !settled.contains(&tid) && roll_call::takes_signals(tid));
        if missing.is_empty() || Instant::now() >= deadline || !is_paused() {
            return missing.len();
        }
        missing.retain(|tid| !called.contains(tid));
        missing
            .iter()
            .for_each(|&tid| _ = Notice::Pause(roll_call::waiting_call(tid)).send(tid));
        called.extend(missing);
        sys::sleep(Duration::from_micros(200));
    }
}

pub fn pause_all() -> Result<Reply, String> {
    activation::activate(&mut state::lock())
        .then_some(())
        .ok_or("this process's signals cannot be taken over")?;
    PAUSED.store(process::id(), Release);
    let (missing, parked) = (gather(), PARKED.with(|parked| parked.len()));
    Ok(Reply::done(match missing {
        0 => format!("paused; threads stopped: {parked}"),
        _ => format!("paused; threads stopped: {parked}, still on their way: {missing}"),
    }))
}

pub fn ask_to_resume() -> Result<Reply, String> {
    IS_RESUME_ASKED.store(is_paused(), Relaxed);
    Ok(Reply::done(if is_paused() {
        "resumed"
    } else {
        "it was not paused"
    }))
}

pub fn release_if_asked() {
    if IS_RESUME_ASKED.swap(false, Relaxed) {
        release();
    }
}

fn release() {
    debugger::invite(false);
    PAUSED.store(0, Release);
    sys::futex_wake(&PAUSED, i32::MAX);
}

pub fn registers(only: Option<u32>) -> Result<Reply, String> {
    let mut parked = PARKED.with(|parked| parked.clone());
    parked.retain(|&(tid, ..)| is_paused() && only.is_none_or(|only| only == tid));
    parked.sort_by_key(|&(tid, _, is_writer)| (!is_writer, tid));
    let describe = |(tid, registers, is_writer): (u32, Registers, bool)| {
        let values = registers
            .general
            .into_iter()
            .chain([registers.ip, registers.flags]);
        let named = REGISTERS
            .split(' ')
            .zip(values)
            .map(|(name, value)| (name.into(), format!("{value:#x}")));
        StoppedThread {
            tid,
            is_writer,
            place: describe(registers.ip),
            registers: named.collect(),
        }
    };
    match (parked.len(), only) {
        (0, Some(tid)) if is_paused() => Err(format!("there is no stopped thread {tid}")),
        (0, _) => Err("no thread is stopped; `pause` stops them".into()),
        (count, _) => Ok(Reply {
            threads: Some(parked.into_iter().map(describe).collect()),
            ..Reply::done(format!("threads stopped: {count}"))
        }),
    }
}

/// Uses libc.
fn describe(ip: usize) -> String {
    let module = state::lock().recorder.module_at(ip).cloned();
    let frame = module.and_then(|module| {
        module
            .open()?
            .frames(ip.wrapping_sub(module.bias) as u64)
            .into_iter()
            .next()
    });
    frame.map_or(format!("{ip:#x}"), |frame| {
        match (&frame.file, frame.line) {
            (Some(file), Some(line)) => format!("{} at {file}:{line}", frame.label()),
            _ => format!("{} in {}", frame.label(), frame.module),
        }
    })
}

/// Runs in the handler, with the program's own context.
pub fn park(context: &mut Context) {
    let (tid, real) = (local::get().tid(), context.registers());
    let matched = state::lock()
        .watches
        .matches
        .extract_if(.., |(writer, ..)| *writer == tid)
        .last();
    let mut shown = real;
    if let Some((_, place, _)) = &matched {
        // The store is done, and a backtrace from here could name the next line.
        (shown.ip, shown.general[RSP], shown.general[RBP]) = (place.ip, place.sp, place.bp);
        shown.write_to(&mut context.machine);
    }
    PARKED.with(|parked| parked.push((tid, shown, matched.is_some())));
    if let Some((_, place, what)) = &matched {
        shelter::with_libc(|| stop_for_debugger(tid, place.ip, what));
    }
    // A signal that would end or stop the program still does.
    let mask = sys::set_signal_mask(context.mask | actions::handled());
    let mut naps_under_debugger = 0;
    while is_paused() {
        sys::futex_wait(&PAUSED, process::id(), Some(NAP));
        // We run, so the debugger has been told to continue.
        naps_under_debugger = if matched.is_some() && debugger::is_attached() {
            naps_under_debugger + 1
        } else {
            0
        };
        if naps_under_debugger == 3 {
            release();
        }
    }
    sys::set_signal_mask(mask);
    PARKED.with(|parked| parked.retain(|&(other, ..)| other != tid));
    if context.ip() == shown.ip {
        context.edit(|now| {
            (now.ip, now.general[RSP], now.general[RBP]) =
                (real.ip, real.general[RSP], real.general[RBP])
        });
    }
}

fn stop_for_debugger(tid: u32, ip: usize, what: &str) {
    let (pid, is_debugged) = (process::id(), debugger::is_attached());
    let is_first = is_debugged || PAUSED.swap(pid, Release) != pid;
    if is_first && !is_debugged {
        gather();
        server::start();
        debugger::invite(true);
    }
    let message = format!("thread {tid} has stopped in {}: {what}", describe(ip));
    state::lock().recorder.report("stopped", message.clone());
    let advice = format!(
        "\n  debug it:  memwatch gdb -p {pid}    (or plain gdb -p {pid})\n  go on:     memwatch ctl {pid} resume [--for-good]"
    );
    sys::complain(
        &(terminal::escaped(&message)
            + if is_first && !is_debugged {
                &advice
            } else {
                ""
            }),
    );
    if is_debugged {
        let _ = Notice::Breakpoint.send(tid);
    }
}
