//! Hands a signal to the program: builds the frame that the kernel would have built, and makes our own
//! handler return into the program's. Nothing of ours is on any stack while that one runs.

use std::arch::global_asm;
use std::mem::offset_of;

use super::context::{Context, Info, WholeInfo};
use super::masks::{self, AUTODISARM};
use super::{RESERVED, actions, bit, faults};
use crate::code::CODE;
use crate::lifecycle::exit;
use crate::recorder::Place;
use crate::runtime::local::{self, Local};
use crate::runtime::{guarded, sys, thread};
use crate::steer::{debugger, pause};
use crate::watch::{memory, table};
use crate::x86::registers::{DIRECTION_FLAG, RAX, RDI, RDX, RSI, RSP, TRAP_FLAG};
use crate::x86::vectors::SignalFrame;
use crate::x86::{RED_ZONE, gate};

#[repr(C)]
struct Frame {
    return_address: usize,
    context: Context,
    info: WholeInfo,
}

// The program's handlers return to the first entry, which takes our part out of the context. The unwind
// rules find each register in that context, so that exceptions and debuggers get past it.
global_asm!(
    r#"
    .macro saved_in_context number, slot
    .cfi_escape 0x10, \number, 3, 0x77, ((40 + 8 * \slot) & 0x7f) | 0x80, (40 + 8 * \slot) >> 7
    .endm

    .text
    .globl memwatch_restorer, memwatch_restorer_trap, memwatch_plain_restorer
    .hidden memwatch_restorer, memwatch_restorer_trap, memwatch_plain_restorer
    .type memwatch_restorer, @function
    .cfi_startproc simple
    .cfi_signal_frame
    .cfi_escape 0x0f, 4, 0x77, 0xa0, 0x01, 0x06
    .irp n, 8,9,10,11,12,13,14,15
    saved_in_context \n, (\n-8)
    .endr
    saved_in_context 5, 8
    saved_in_context 4, 9
    saved_in_context 6, 10
    saved_in_context 3, 11
    saved_in_context 1, 12
    saved_in_context 0, 13
    saved_in_context 2, 14
    saved_in_context 7, 15
    saved_in_context 16, 16
    nop
memwatch_restorer:
    mov rcx, [rip + memwatch_local@GOTTPOFF]
    mov rax, [rsp + {mask}]
    and rax, {reserved}
    mov qword ptr fs:[rcx + {blocked}], rax
    xor [rsp + {mask}], rax
    .irp n, 0,8,16
    mov rdx, [rsp + {stack} + \n]
    mov qword ptr fs:[rcx + {program_stack} + \n], rdx
    mov rdx, qword ptr fs:[rcx + {own_stack} + \n]
    mov [rsp + {stack} + \n], rdx
    .endr
    not rax
    test qword ptr fs:[rcx + {held}], rax
    jz memwatch_plain_restorer
memwatch_restorer_trap:
    hlt
memwatch_plain_restorer:
    mov eax, 15
    syscall
    .cfi_endproc
    "#,
    mask = const offset_of!(Context, mask),
    stack = const offset_of!(Context, stack),
    reserved = const RESERVED,
    blocked = const offset_of!(Local, blocked),
    held = const offset_of!(Local, held),
    program_stack = const offset_of!(Local, program_stack),
    own_stack = const offset_of!(Local, own_stack),
);

unsafe extern "C" {
    fn memwatch_restorer();
    fn memwatch_restorer_trap();
    fn memwatch_plain_restorer();
}

/// Where our own handler returns to.
pub fn plain_restorer() -> usize {
    memwatch_plain_restorer as *const () as usize
}

pub fn is_restorer_trap(ip: usize) -> bool {
    ip == memwatch_restorer_trap as *const () as usize
}

/// What a signal interrupted, if `ip` is where its handler returns to.
pub fn interrupted_place(ip: usize, sp: usize) -> Option<Place> {
    let register = |slot: libc::c_int| {
        guarded::read_value(sp + offset_of!(Context, machine) + 8 * slot as usize).ok()
    };
    (ip == memwatch_restorer as *const () as usize).then_some(())?;
    Some(Place {
        ip: register(libc::REG_RIP)?,
        sp: register(libc::REG_RSP)?,
        bp: register(libc::REG_RBP)?,
        is_exact: true,
    })
}

/// Delivers the signals that were put aside. `handler_sp` is where our handler began.
pub fn waiting(context: &mut Context, handler_sp: usize) {
    let local = local::get();
    let signals = &local.signals;
    local.pending.set(0);
    if !local.lent_to_vfork_child() && signals.must_park.take() {
        leave_our_code(context);
        pause::park(context);
    }
    let mut temporary = signals
        .has_temporary_mask
        .take()
        .then(|| signals.temporary_mask.get());
    let stashed = signals.stashed.take();
    if stashed.signal != 0 {
        context.mask = signals.mask_before_stash.get();
        to_program(&stashed, context, temporary.take(), handler_sp);
    }
    while let ready @ 1.. = local.held.get() & !temporary.unwrap_or(local.blocked.get()) {
        let signal = ready.trailing_zeros() as libc::c_int + 1;
        local.held.set(local.held.get() & !bit(signal));
        let info = Some(signals.held_info.get()).filter(|info| info.signal == signal);
        to_program(
            &info.unwrap_or(Info {
                signal,
                ..Info::default()
            }),
            context,
            temporary.take(),
            handler_sp,
        );
    }
}

/// Delivers a fault, which can be neither blocked nor ignored.
pub fn fault(info: &Info, context: &mut Context, handler_sp: usize) {
    let local = local::get();
    local.lent_to_vfork_child();
    debugger::memwatch_program_fault(info.signal);
    let is_refused = || actions::ACTIONS.lock()[info.signal as usize - 1].handler == libc::SIG_IGN;
    if local.blocked.get() & bit(info.signal) != 0 || is_refused() {
        leave_our_code(context);
        return die(info, context);
    }
    to_program(info, context, None, handler_sp);
}

fn leave_our_code(context: &mut Context) {
    context.edit(|registers| {
        gate::finish_leaving(registers);
        if let Some(site) = CODE.lock().site_around(registers.ip) {
            site.layout
                .leave(&site.range, registers, local::get().interrupted_stub.get());
        }
    });
}

fn die(info: &Info, context: &mut Context) {
    exit::finish_for_good(None, Some(info.signal));
    faults::give_up(info, context);
}

fn to_program(info: &Info, context: &mut Context, temporary_mask: Option<u64>, handler_sp: usize) {
    let local = local::get();
    let mut info = *info;
    let before = context.ip();
    leave_our_code(context);
    // Some faults give the instruction as their address.
    if info.is_fault() && info.address() == before {
        info.fields[0] = context.ip();
    }
    let action = actions::take_for_delivery(info.signal);
    if action.handler == libc::SIG_IGN {
        return;
    } else if !action.is_handler() {
        if sys::getpid() == 1 && !info.is_fault() {
            // The kernel spares the first process of a container.
            return;
        } else if bit(info.signal) & (RESERVED | bit(libc::SIGABRT) | bit(super::roll_call::SIGNAL))
            != 0
        {
            return die(&info, context);
        }
        // The action has changed since the kernel chose our handler.
        let _ = info.send(sys::getpid(), sys::gettid());
        return;
    }

    let Some(frame) = push_frame(&info, context, action.has(libc::SA_ONSTACK), handler_sp) else {
        return match info.signal {
            libc::SIGSEGV => die(&Info::no_room_for_frame(), context),
            _ => fault(&Info::no_room_for_frame(), context, handler_sp),
        };
    };
    let itself = if action.has(libc::SA_NODEFER) {
        0
    } else {
        bit(info.signal)
    };
    let mask = temporary_mask.unwrap_or(context.mask | local.blocked.get()) | action.mask | itself;
    local.blocked.set(mask & RESERVED);
    context.mask = mask & !RESERVED;
    // The kernel then gives the handler clean floating-point registers.
    context.machine.fpregs = std::ptr::null_mut();
    context.edit(|registers| {
        registers.ip = action.handler;
        registers.flags &= !(DIRECTION_FLAG | TRAP_FLAG);
        registers.general[RAX] = 0;
        registers.general[RSP] = frame;
        registers.general[RDI] = info.signal as usize;
        registers.general[RSI] = frame + offset_of!(Frame, info);
        registers.general[RDX] = frame + offset_of!(Frame, context);
    });
}

/// Returns the frame's address, or `None` if the stack has no room.
fn push_frame(
    info: &Info,
    context: &Context,
    wants_alternate: bool,
    handler_sp: usize,
) -> Option<usize> {
    const OUR_HANDLER_AT_MOST: usize = 32 << 10;
    let local = local::get();
    let (sp, stack) = (context.sp(), local.program_stack.get());
    let is_nested = masks::is_on_program_stack(&stack, sp);
    let is_entering = wants_alternate && stack.ss_size != 0 && !is_nested;
    let mut top = if is_entering {
        stack.ss_sp as usize + stack.ss_size
    } else {
        sp.checked_sub(RED_ZONE)?
    };
    // A thread's first signal can come before it has our stack, and our handler is then in the way.
    if !thread::is_on_own_stack(handler_sp) && top.wrapping_sub(handler_sp) < OUR_HANDLER_AT_MOST {
        top = handler_sp - 1024;
    }

    let vectors: &[u8] = match context.machine.fpregs.is_null() {
        true => &[],
        // SAFETY: the frame outlives this call.
        false => unsafe { SignalFrame::of(&context.machine) }.bytes(),
    };
    // The kernel reads the frame when the handler returns.
    while table::hides(&(top.checked_sub(vectors.len() + size_of::<Frame>() + 128)?..top)) {
        top = sys::page_down(top - 1);
    }
    let vectors_at = top.checked_sub(vectors.len())? & !63;
    let address = (vectors_at.checked_sub(size_of::<Frame>())? & !15).checked_sub(8)?;
    if (is_entering || is_nested) && address <= stack.ss_sp as usize {
        return None;
    }
    let mut frame = Frame {
        return_address: memwatch_restorer as *const () as usize,
        context: *context,
        info: WholeInfo {
            info: *info,
            rest: [0; 10],
        },
    };
    frame.context.mask |= local.blocked.get();
    frame.context.stack = libc::stack_t {
        ss_flags: stack.ss_flags & !libc::SS_ONSTACK,
        ..stack
    };
    if !vectors.is_empty() {
        frame.context.machine.fpregs = vectors_at as *mut _;
    }
    // SAFETY: the bytes are only copied, and the one gap among them came from the kernel's frame.
    let bytes =
        unsafe { std::slice::from_raw_parts((&raw const frame).cast(), size_of::<Frame>()) };
    memory::write_signal_frame(vectors_at, vectors).ok()?;
    memory::write_signal_frame(address, bytes).ok()?;
    if stack.ss_flags & AUTODISARM != 0 {
        local.program_stack.set(libc::stack_t {
            ss_sp: std::ptr::null_mut(),
            ss_flags: libc::SS_DISABLE,
            ss_size: 0,
        });
    }
    Some(address)
}
