//! The fast lane: a diverted store, and its record, in a few dozen instructions and with no stack.
//!
//! It takes the stores that lie in an open window ([`crate::watch::windows`]) and reach no variable, or one
//! word of one. It writes the record that `watch::log` would. Before the store, any doubt leads to the gate.
//!
//! The stub saves rax, rcx and rbx, and enters with rbx at the thread's `Local`, the site in rax and the
//! address in rcx. It gets control back to run the store on r8, and then goes on to the second half.
//! Between the halves rsi holds the site, rdi the window, r9 the frame in the ring and r10 the shadow's word.

use std::arch::global_asm;
use std::mem::offset_of;

use memwatch_core::ring::WriteEnd;

use super::registers::Registers;
use crate::code::site::Site;
use crate::recorder::{self, Clock, Trail};
use crate::runtime::local::{Local, StubSlots};
use crate::state;
use crate::watch::variable::Variable;
use crate::watch::windows::{self, Locked, RecorderParts, Window};

/// What the lane knows of one site.
#[repr(C)]
pub struct Lane {
    pub window: Locked<Window>,
    pub size: usize,
    /// Of the stored bytes, in a word.
    pub mask: u64,
    /// The address bits that would make the instruction fault.
    pub misalignment: usize,
    pub ip: usize,
    pub next_ip: usize,
    /// The stub's code that runs the store.
    pub store: usize,
}

impl Lane {
    pub const fn none() -> Self {
        Self {
            window: Locked::new(Window::CLOSED),
            size: 0,
            mask: 0,
            misalignment: 0,
            ip: 0,
            next_ip: 0,
            store: 0,
        }
    }
}

const FRAME: usize = offset_of!(Local, frame);
const LANE: usize = offset_of!(Site, lane);

/// Where the program's flags wait: those of `lahf` above the overflow flag.
pub const FLAGS: usize = FRAME + offset_of!(Registers, flags);

// The numbers added to r9 are places in a ring frame: its header, a `WriteHeader`, a `DeltaHeader`, two words.
global_asm!(
    r#"
    .macro require_window miss
    cmp rcx, [rdi + {window_start}]
    jb \miss
    cmp r8, [rdi + {window_end}]
    ja \miss
    cmp rdx, [rdi + {window_generation}]
    jne \miss
    .endm

    .macro stored_bytes
    mov rax, r8
    and rax, -8
    mov rax, [rax]
    lea ecx, [r8 * 8]
    shr rax, cl
    and rax, [rsi + {mask}]
    .endm

    .macro mix value, spare
    mov \spare, \value
    shr \spare, 30
    xor \value, \spare
    imul \value, [rip + memwatch_lane_constants]
    mov \spare, \value
    shr \spare, 27
    xor \value, \spare
    imul \value, [rip + memwatch_lane_constants + 8]
    mov \spare, \value
    shr \spare, 31
    xor \value, \spare
    .endm

    .macro unlock
    mov qword ptr [rbx + {lock_count}], 0
    xor eax, eax
    xchg [rip + {state} + {lock}], eax
    cmp eax, 1
    je 9f
    mov r9, rsi
    mov r10, r11
    lea rdi, [rip + {state} + {lock}]
    mov esi, {wake_private}
    mov edx, 1
    mov eax, {futex}
    syscall
    mov rsi, r9
    mov r11, r10
9:
    .endm

    .macro restore
    mov eax, [rbx + {flags}]
    add al, 0x7f
    sahf
    mov rdx, [rbx + {frame} + 16]
    mov rdi, [rbx + {frame} + 56]
    mov r8, [rbx + {frame} + 64]
    mov r9, [rbx + {frame} + 72]
    mov r10, [rbx + {frame} + 80]
    .endm

    .section .rodata
    .p2align 3
memwatch_lane_constants:
    .quad 0xbf58476d1ce4e5b9, 0x94d049bb133111eb, {trail_hash}

    .text
    .p2align 6
    .globl memwatch_lane, memwatch_lane_storing, memwatch_lane_recording, memwatch_lane_leaving, memwatch_lane_declining
    .hidden memwatch_lane, memwatch_lane_storing, memwatch_lane_recording, memwatch_lane_leaving, memwatch_lane_declining
    .type memwatch_lane, @function
memwatch_lane:
    .cfi_startproc simple
    .cfi_def_cfa rsp, 0
    .cfi_undefined rip
    mov [rbx + {frame} + 16], rdx
    mov [rbx + {frame} + 48], rsi
    mov [rbx + {frame} + 56], rdi
    mov [rbx + {frame} + 64], r8
    mov [rbx + {frame} + 72], r9
    mov [rbx + {frame} + 80], r10
    mov rsi, rax
    lahf
    seto al
    mov [rbx + {flags}], eax
    test [rsi + {misalignment}], ecx
    jnz 8f
    xor eax, eax
    mov edx, 1
    lea r8, [rip + {state} + {lock}]
    lock cmpxchg [r8], edx
    jne 8f
    mov [rbx + {locks}], r8
    mov [rbx + {lock_count}], rdx

    mov rdx, [rip + {generation}]
    mov r8, [rsi + {size}]
    add r8, rcx
    jc memwatch_lane_declining
    lea rdi, [rsi + {window}]
    require_window 7f
2:  mov r8, [rdi + {window_to_alias}]
    add r8, rcx
    cmp qword ptr [rdi + {window_variable}], 0
    je memwatch_lane_storing

    // It must lie in one word, of memory and of the variable, and the ring must have room.
    mov r9, [rip + {recorder} + {ring}]
    mov rax, [r9 + {ring_offset}]
    lea rdx, [rax + {longest_frame}]
    cmp rdx, [r9 + {ring_clear_until}]
    ja memwatch_lane_declining
    mov r9, [r9 + {ring_frames}]
    add r9, rax
    prefetchw [r9 + 1024]
    prefetchw [r9 + 1088]
    mov [r9 + 40], rcx
    mov eax, ecx
    sub rcx, [rdi + {window_base}]
    mov [r9 + 66], rcx
    mov r10, rcx
    and r10, -8
    and eax, 7
    and ecx, 7
    mov [r9 + 78], cx
    cmp eax, ecx
    cmovb eax, ecx
    mov edx, [rsi + {size}]
    add eax, edx
    cmp eax, 8
    ja memwatch_lane_declining
    imul edx, edx, 0x10001
    mov [r9 + 74], edx

    // A difference from the shadow is a write that was missed.
    add r10, [rdi + {window_shadow}]
    mov rdx, [r10]
    shl ecx, 3
    shr rdx, cl
    and rdx, [rsi + {mask}]
    stored_bytes
    cmp rax, rdx
    jne memwatch_lane_declining

    mov eax, [rbx + {tid}]
    test eax, eax
    jz memwatch_lane_declining
    cmp qword ptr [rbx + {before_vfork}], 0
    jne memwatch_lane_declining
    shl rax, 32
    inc rax
    mov [r9 + 8], rax
    mov word ptr [r9 + 64], 0
    mov rax, [rsi + {ip}]
    mov [r9 + 32], rax

    // As `Trails::recognise`.
    mov rdx, [rip + {recorder} + {trails}]
    test rdx, rdx
    jz 5f
    mov rcx, rsp
    shl rcx, 7
    xor rcx, rax
    imul rcx, [rip + memwatch_lane_constants + 16]
    shr rcx, 64 - {trail_bits}
    imul ecx, ecx, {trail_size}
    add rdx, rcx
    lea rax, [rax + rax + 1]
    cmp rax, [rdx + {trail_start}]
    jne memwatch_lane_declining
    cmp rsp, [rdx + {trail_start} + 8]
    jne memwatch_lane_declining
    xor eax, eax
    mov rcx, rbp
    sub rcx, rsp
    cmp rcx, {largest_stack}
    cmovb rax, rbp
    cmp rax, [rdx + {trail_start} + 16]
    jne memwatch_lane_declining
    lea rcx, [rdx + {trail_words}]
3:  mov rax, [rcx]
    test rax, rax
    jz 4f
    mov rax, [rax]
    add rcx, 16
    cmp rax, [rcx - 8]
    je 3b
    jmp memwatch_lane_declining
4:  mov edx, [rdx + {trail_key}]
5:  mov [r9 + 20], edx

    // As `Clock::now_ns`.
    rdtsc
    shl rdx, 32
    or rax, rdx
    mov rcx, [rip + {recorder} + {clock}]
    sub rax, [rcx + {clock_ticks}]
    cmp rax, [rcx + {clock_fresh_for}]
    jae memwatch_lane_declining
    imul rax, [rcx + {clock_rate}]
    shr rax, {rate_bits}
    add rax, [rcx + {clock_ns}]
    mov rdx, [rcx + {clock_last_ns}]
    cmp rax, rdx
    cmovb rax, rdx
    mov [rcx + {clock_last_ns}], rax
    mov [r9 + 24], rax
memwatch_lane_storing:
    jmp [rsi + {store}]

7:  mov edi, ecx
    and edi, 4 * {by_address_count} - 4
    shl edi, 4
    lea rax, [rip + {by_address}]
    add rdi, rax
    require_window memwatch_lane_declining
    jmp 2b

memwatch_lane_declining:
    unlock
8:  restore
    mov rax, rsi
    mov rsi, [rbx + {frame} + 48]
    mov rbx, [rbx + {frame} + 24]
    jmp memwatch_gate

    .p2align 5
memwatch_lane_recording:
    cmp qword ptr [rdi + {window_variable}], 0
    je memwatch_lane_leaving
    stored_bytes
    movzx ecx, byte ptr [r9 + 78]
    shl ecx, 3
    mov rdx, [rsi + {mask}]
    shl rax, cl
    shl rdx, cl
    mov r8, [r10]
    not rdx
    and rdx, r8
    or rdx, rax
    mov [r10], rdx

    // The variable's last word may be a short one.
    sub r10, [rdi + {window_shadow}]
    mov rcx, [rdi + {window_len}]
    sub rcx, r10
    mov eax, 8
    cmp rcx, rax
    cmova ecx, eax
    mov [r9 + 80], cx
    mov [r9 + 82], r8
    mov [r9 + 82 + rcx], rdx

    // As `checksum::updated`.
    shr r10, 3
    inc r10
    mix r8, rax
    mix rdx, rax
    mix r10, rax
    or r10, 1
    sub rdx, r8
    imul rdx, r10
    mov rdi, [rdi + {window_variable}]
    mov rax, [rdi + {variable_checksum}]
    mov [r9 + 48], rax
    add rax, rdx
    mov [r9 + 56], rax
    mov [rdi + {variable_checksum}], rax
    inc qword ptr [rdi + {variable_logged}]
    mov eax, [rdi + {variable_key}]
    mov [r9 + 16], eax

    // As `WriteEnd::publish`.
    mov rdi, [rip + {recorder} + {ring}]
    mov rdx, [rdi + {ring_head}]
    lea eax, [rcx + rcx + 74 + ({whole_frame} << 24)]
    mov [r9], eax
    mov rax, rdx
    shr rax, 3
    xor eax, {stamp_key}
    mov [r9 + 4], eax
    lea ecx, [rcx + rcx + 82 + 7]
    and ecx, -8
    add [rdi + {ring_offset}], rcx
    add rdx, rcx
    mov [rdi + {ring_head}], rdx
    mov rax, [rdi + {ring_published_head}]
    mov [rax], rdx
memwatch_lane_leaving:
    unlock
    mov rax, [rsi + {next_ip}]
    mov [rbx + {frame} + 128], rax
    mov rax, [rbx + {stub_rcx}]
    mov [rbx + {frame} + 8], rax
    restore
    mov rsi, [rbx + {frame} + 48]
    mov rax, [rbx + {stub_rax}]
    lea rcx, [rbx + {frame}]
    mov rbx, [rcx + 24]
    jmp memwatch_gate_done
    .cfi_endproc
    "#,
    frame = const FRAME,
    flags = const FLAGS,
    stub_rax = const offset_of!(Local, stub) + offset_of!(StubSlots, rax),
    stub_rcx = const offset_of!(Local, stub) + offset_of!(StubSlots, rcx),
    locks = const offset_of!(Local, locks),
    lock_count = const offset_of!(Local, lock_count),
    tid = const offset_of!(Local, known_tid),
    before_vfork = const offset_of!(Local, before_vfork),
    state = sym state::STATE,
    lock = const state::LOCK_OFFSET,
    futex = const libc::SYS_futex,
    wake_private = const libc::FUTEX_WAKE | libc::FUTEX_PRIVATE_FLAG,
    window = const LANE + offset_of!(Lane, window),
    size = const LANE + offset_of!(Lane, size),
    mask = const LANE + offset_of!(Lane, mask),
    misalignment = const LANE + offset_of!(Lane, misalignment),
    ip = const LANE + offset_of!(Lane, ip),
    next_ip = const LANE + offset_of!(Lane, next_ip),
    store = const LANE + offset_of!(Lane, store),
    generation = sym windows::GENERATION,
    by_address = sym windows::BY_ADDRESS,
    by_address_count = const windows::BY_ADDRESS_COUNT,
    window_start = const offset_of!(Window, start),
    window_end = const offset_of!(Window, end),
    window_generation = const offset_of!(Window, generation),
    window_to_alias = const offset_of!(Window, to_alias),
    window_variable = const offset_of!(Window, variable),
    window_base = const offset_of!(Window, base),
    window_shadow = const offset_of!(Window, shadow),
    window_len = const offset_of!(Window, len),
    variable_checksum = const offset_of!(Variable, checksum),
    variable_logged = const offset_of!(Variable, logged),
    variable_key = const offset_of!(Variable, key),
    recorder = sym windows::RECORDER,
    ring = const offset_of!(RecorderParts, ring),
    clock = const offset_of!(RecorderParts, clock),
    trails = const offset_of!(RecorderParts, trails),
    ring_frames = const offset_of!(WriteEnd, frames),
    ring_offset = const offset_of!(WriteEnd, offset),
    ring_clear_until = const offset_of!(WriteEnd, clear_until),
    ring_head = const offset_of!(WriteEnd, head),
    ring_published_head = const offset_of!(WriteEnd, published_head),
    longest_frame = const 104,
    whole_frame = const WriteEnd::WHOLE,
    stamp_key = const WriteEnd::STAMP_KEY,
    clock_ticks = const offset_of!(Clock, base_ticks),
    clock_ns = const offset_of!(Clock, base_ns),
    clock_rate = const offset_of!(Clock, rate),
    clock_fresh_for = const offset_of!(Clock, fresh_for),
    clock_last_ns = const offset_of!(Clock, last_ns),
    rate_bits = const Clock::RATE_BITS,
    trail_hash = const recorder::Trails::HASH,
    trail_bits = const recorder::Trails::COUNT.ilog2(),
    trail_size = const size_of::<Trail>(),
    trail_start = const offset_of!(Trail, start),
    trail_words = const offset_of!(Trail, words),
    trail_key = const offset_of!(Trail, key),
    largest_stack = const recorder::Trails::LARGEST_STACK,
);

unsafe extern "C" {
    fn memwatch_lane();
    fn memwatch_lane_storing();
    fn memwatch_lane_recording();
    fn memwatch_lane_leaving();
    fn memwatch_lane_declining();
}

fn address(label: unsafe extern "C" fn()) -> usize {
    label as usize
}

pub fn entry() -> usize {
    address(memwatch_lane)
}

pub fn second_half() -> usize {
    address(memwatch_lane_recording)
}

/// Where to go on after a fault at `ip`: on a stack that is gone, or in a ring that was cut short.
pub fn recovery_for(ip: usize) -> Option<usize> {
    let leaving = address(memwatch_lane_leaving);
    match (entry()..address(memwatch_lane_storing)).contains(&ip) {
        true => Some(address(memwatch_lane_declining)),
        false => (second_half()..leaving).contains(&ip).then_some(leaving),
    }
}
