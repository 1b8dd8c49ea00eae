//! Tells our faults from the program's, and deals with ours.

use super::actions::{self, Action};
use super::context::{Context, Info};
use super::{RESERVED, deliver};
use crate::code::CODE;
use crate::runtime::local::{self, Local};
use crate::runtime::{guarded, shelter, sys, thread};
use crate::watch::replay::{self, Outcome};
use crate::watch::{loads, locals, plan, step, table};
use crate::x86::registers::TRAP_FLAG;
use crate::x86::vectors::{SignalFrame, Vectors};
use crate::x86::{copy, gate, lane};

/// Resumes after a guarded access or the copy of an instruction, whose caller expects faults.
pub fn recover_expected(local: &Local, info: &Info, context: &mut Context) -> bool {
    let sp = context.sp();
    // SAFETY: it is read only where it is on our own stack.
    let top_word = || unsafe { *(sp as *const usize) };
    let is_in_copy = || thread::is_on_own_stack(sp + 8) && top_word() == copy::return_address();
    if let Some(recovery) = guarded::recovery_for(context.ip()).or(lane::recovery_for(context.ip()))
    {
        // The page has come to be watched since it was looked up.
        if context.is_store_fault()
            && table::entry(info.address()).is_some_and(|entry| entry.is_writable())
        {
            return false;
        }
        context.set_ip(recovery);
    } else if local.busy.get() != 0 && is_in_copy() {
        context.set_ip(copy::return_address());
        context.set_register(libc::REG_RSP, sp + 8);
    } else {
        return false;
    }
    local.has_faulted.set(true);
    local.signals.last_fault.set(*info);
    true
}

/// Returns the fault that the program would have had alone, if any.
pub fn on_fault(info: &Info, context: &mut Context, was_busy: bool) -> Option<Info> {
    if info.signal == libc::SIGTRAP && (is_amid_gather(context) || end_step(context)) {
        return None;
    }
    let is_store = context.is_store_fault() && info.code != libc::SI_KERNEL;
    let is_load = table::hides_pages()
        && info.signal == libc::SIGSEGV
        && context.is_load_fault()
        && info.code != libc::SI_KERNEL;
    let fault = if is_store && table::entry(info.address()).is_some() {
        on_access(info.address(), context, Access::Store)
    } else if is_load && loads::is_ours(info.address()) {
        on_access(info.address(), context, Access::Load)
    } else if info.signal == libc::SIGSEGV
        && info.code == libc::SI_KERNEL
        && pass_trap(context, was_busy)
    {
        None
    } else {
        // The page may have been released since the fault.
        Some(*info).filter(|_| !((is_store || is_load) && is_first_try_since_release()))
    };
    if fault.is_some() {
        end_step(context);
    }
    fault
}

/// As [`on_fault`], for a store that userfaultfd has stopped.
pub fn on_notice(address: usize, context: &mut Context) -> Option<Info> {
    on_access(address, context, Access::StoreOrNone)
}

fn is_first_try_since_release() -> bool {
    let releases = table::releases();
    local::get()
        .thread
        .get()
        .is_some_and(|thread| thread.retried_at.replace(releases) != releases)
}

/// Goes on after a `hlt` of ours.
fn pass_trap(context: &mut Context, was_busy: bool) -> bool {
    let ip = context.ip();
    if gate::is_trap(ip) {
        context.edit(gate::finish_leaving);
    } else if ip == local::trap_for_waiting_signal as *const () as usize
        || deliver::is_restorer_trap(ip)
    {
        context.set_ip(ip + 1);
        local::get().pending.set(1);
    } else if was_busy && !plan::can_make() {
        return false;
    } else {
        let Some(target) = CODE.lock().target_of_trap(ip) else {
            return false;
        };
        if !was_busy && CODE.lock().is_probe(ip) {
            locals::on_probe(&context.registers());
        }
        context.set_ip(target);
    }
    true
}

#[derive(Clone, Copy, PartialEq)]
enum Access {
    Store,
    /// The thread may have moved on since it stored.
    StoreOrNone,
    Load,
}

fn on_access(address: usize, context: &mut Context, access: Access) -> Option<Info> {
    let (is_certain, is_store) = (access != Access::StoreOrNone, access != Access::Load);
    if !plan::can_make() {
        return is_certain.then(|| Info::denied(address));
    }
    let mut registers = context.registers();
    let found = plan::at(registers.ip)?;
    registers.ip = found.address;
    // SAFETY: the frame outlives this call.
    let frame = unsafe { SignalFrame::of(&context.machine) };
    let read = (is_certain && table::hides(&(address..address + 1))
        || table::hides_pages() && loads::may_read_hidden(&found.plan, &registers))
    .then(|| loads::recorded(&found.plan, &plan::reading(&found), &mut registers, frame));
    let outcome = read.flatten().unwrap_or_else(|| {
        replay::recorded(&found.plan, &mut registers, Vectors::Frame(frame), None)
    });
    let fault = match outcome {
        Outcome::Done => {
            registers.write_to(&mut context.machine);
            end_step(context);
            if is_store {
                plan::after_fault(&found, address);
            }
            return None;
        }
        Outcome::Fault(fault) => fault,
        Outcome::Unwatched if !is_certain || table::entry(address).is_none() => return None,
        Outcome::Unwatched | Outcome::Unsupported => {
            match step::begin(address, found.address, context.mask, is_store) {
                Err(fault) => fault,
                Ok(is_stepping) => {
                    if is_stepping {
                        for other in loads::gathered(&found, &registers, frame) {
                            let _ = step::begin(other, found.address, context.mask, false);
                        }
                        context.mask |= !RESERVED;
                        context.edit(|registers| registers.flags |= TRAP_FLAG);
                    }
                    return None;
                }
            }
        }
    };
    if fault.address() != 0 && is_store {
        context.describe_store_fault(&fault);
    }
    Some(fault)
}

/// A gather that meets a page which is not present traps for the elements that it has, and then goes on.
fn is_amid_gather(context: &Context) -> bool {
    step::is_at(context.ip())
        && plan::at(context.ip()).is_some_and(|found| loads::is_gather(&found))
}

fn end_step(context: &mut Context) -> bool {
    let Some(mask) = step::end() else {
        return false;
    };
    context.mask = mask;
    context.edit(|registers| registers.flags &= !TRAP_FLAG);
    true
}

/// A fault in our own work, or in a library function that it called, ends that work and no more.
pub fn abandon_own_work(local: &Local, fault: &Info, context: &mut Context) {
    // The innermost record is this handler's own, and keeps the one before it.
    // SAFETY: `memwatch_call_on_stack` pushed it there.
    let recovery =
        unsafe { *((local.recovery.get() - shelter::OUTER_RECOVERY_BELOW) as *const usize) };
    if recovery == 0 {
        return give_up(fault, context);
    }
    context.set_register(libc::REG_RBP, recovery);
    context.set_ip(shelter::memwatch_abandon_call as *const () as usize);
}

/// Has the kernel take the signal's default action, as soon as the handler returns.
pub fn give_up(info: &Info, context: &mut Context) {
    sys::set_signal_mask(u64::MAX);
    let _ = actions::exchange_in_kernel(info.signal, Some(&Action::DEFAULT));
    context.mask = !super::bit(info.signal);
    let _ = info.send(sys::getpid(), sys::gettid());
}
