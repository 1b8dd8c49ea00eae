//! Does the read of an instruction that has met a hidden page, and records it.

use std::ops::Range;

use memwatch_core::ring::write_record::Via;

use super::memory::{self, MOST_AT_ONCE};
use super::plan::{self, Found, Plan, Reading};
use super::replay::{self, Outcome, Scratch};
use super::{Cause, table};
use crate::recorder::Place;
use crate::runtime::local;
use crate::runtime::lock::Guard;
use crate::runtime::sys::PAGE;
use crate::state::State;
use crate::x86::load::{self, Load, Text, Work};
use crate::x86::registers::{
    ARITHMETIC_FLAGS, DIRECTION_FLAG, RAX, RBP, RCX, RDI, RSI, RSP, Registers, ZERO_FLAG,
};
use crate::x86::store::Store;
use crate::x86::vectors::{SignalFrame, Vectors};

struct Reader {
    /// `None` for our own code, whose reads are not logged.
    state: Option<Guard<State>>,
    cause: Cause,
}

/// `registers.ip` is the instruction's own address. `None` leaves it to the replay of its store.
pub fn recorded(
    plan: &Plan,
    reading: &Reading,
    registers: &mut Registers,
    frame: SignalFrame,
) -> Option<Outcome> {
    let is_program =
        local::get().busy.get() == 1 && !crate::modules::own_range().contains(&registers.ip);
    let mut reader = Reader {
        state: is_program.then(memory::lock_if_possible).flatten(),
        cause: Cause::at(Via::Instruction, Place::of(registers)),
    };
    let mut after = *registers;
    after.ip += plan.bytes.bytes().len();
    match reader.perform(plan, reading, registers, &mut after, frame) {
        Ok(()) => {
            *registers = after;
            Some(Outcome::Done)
        }
        Err(Outcome::Unwatched) => None,
        Err(stopped) => Some(stopped),
    }
}

impl Reader {
    fn note(&mut self, range: Range<usize>) {
        if let Some(state) = &mut self.state {
            state.log_read(&range, &mut self.cause);
        }
    }

    fn number(&mut self, address: usize, width: usize) -> Result<usize, Outcome> {
        let mut bytes = [0; 8];
        memory::read_as_program(address, &mut bytes[..width])?;
        self.note(address..address + width);
        Ok(usize::from_le_bytes(bytes))
    }

    fn store(&mut self, address: usize, bytes: &[u8]) -> Result<(), Outcome> {
        Ok(match &mut self.state {
            Some(state) => memory::write(Some(state), address, bytes, &mut self.cause),
            None => memory::store(address, bytes, &mut self.cause),
        }?)
    }

    fn push(&mut self, value: usize, registers: &mut Registers) -> Result<(), Outcome> {
        registers.general[RSP] = registers.general[RSP].wrapping_sub(8);
        self.store(registers.general[RSP], &value.to_le_bytes())
    }

    fn pop(&mut self, registers: &mut Registers) -> Result<usize, Outcome> {
        let value = self.number(registers.general[RSP], 8)?;
        registers.general[RSP] += 8;
        Ok(value)
    }

    fn perform(
        &mut self,
        plan: &Plan,
        reading: &Reading,
        before: &Registers,
        after: &mut Registers,
        frame: SignalFrame,
    ) -> Result<(), Outcome> {
        match reading.load {
            Load::Nothing => return Err(Outcome::Unwatched),
            Load::Unsupported => return Err(Outcome::Unsupported),
            Load::Modify(address, size) => {
                let shift = match plan.store {
                    Store::Operand(operand) => operand.displacement(before),
                    _ => 0,
                };
                let start = address.resolve(before).wrapping_add_signed(shift);
                self.note(start..start.saturating_add(size));
                return Err(Outcome::Unwatched);
            }
            Load::Gather(gather) => {
                // Each page that it touches brings it here.
                if local::get()
                    .thread
                    .get()
                    .is_some_and(|thread| thread.stepping.get().is_none())
                {
                    gather
                        .ranges(before, &mut frame.image())
                        .into_iter()
                        .for_each(|range| self.note(range));
                }
                return Err(Outcome::Unsupported);
            }
            Load::Operand(operand, lanes) => {
                let start = operand
                    .address
                    .resolve(before)
                    .wrapping_add_signed(operand.displacement(before));
                let mut scratch = Scratch([0; _]);
                let bytes = &mut scratch.0[start % 64..][..operand.size];
                let parts = lanes.parts(operand.size, &mut frame.image());
                for part in &parts {
                    memory::read_as_program(
                        start.wrapping_add(part.start),
                        &mut bytes[part.clone()],
                    )?;
                }
                replay::run_copy(
                    &operand,
                    reading.copy,
                    bytes.as_ptr() as usize,
                    after,
                    Vectors::Frame(frame),
                )?;
                parts
                    .into_iter()
                    .for_each(|part| self.note(start + part.start..start + part.end));
            }
            Load::Jump(address) => after.ip = self.number(address.resolve(before), 8)?,
            Load::Call(address) => {
                let target = self.number(address.resolve(before), 8)?;
                self.push(after.ip, after)?;
                after.ip = target;
            }
            Load::Push(address) => {
                let value = self.number(address.resolve(before), 8)?;
                self.push(value, after)?;
            }
            Load::Return(more) => {
                after.ip = self.pop(after)?;
                after.general[RSP] += more;
            }
            Load::Pop(register) => after.general[usize::from(register)] = self.pop(after)?,
            Load::Leave => {
                after.general[RSP] = after.general[RBP];
                after.general[RBP] = self.pop(after)?;
            }
            Load::String(text) => {
                if !self.string(&text, after)? {
                    after.ip = before.ip;
                }
            }
        }
        Ok(())
    }

    /// Takes the elements up to a page's edge, and returns whether those were the last.
    fn string(&mut self, text: &Text, registers: &mut Registers) -> Result<bool, Outcome> {
        let (width, is_backward) = (text.width, registers.flags & DIRECTION_FLAG != 0);
        let left = text.repeats_while.map_or(1, |_| registers.general[RCX]);
        let (from, to) = (text.source.resolve(registers), registers.general[RDI]);
        let (uses_source, uses_target) = (text.work != Work::Scan, text.work != Work::Load);
        let room = |at: usize| {
            if is_backward {
                at % PAGE / width + 1
            } else {
                (PAGE - at % PAGE) / width
            }
            .max(1)
        };
        let mut count = left
            .min(MOST_AT_ONCE)
            .min(room(if uses_source { from } else { to }))
            .min(room(if uses_target { to } else { from }));
        if text.work == Work::Move {
            // An element may read what an earlier one has stored.
            count = count.min((from.abs_diff(to) / width).max(1));
        }
        let span = |first: usize, count: usize| {
            let start = first.wrapping_sub(if is_backward {
                count.saturating_sub(1) * width
            } else {
                0
            });
            start..start.wrapping_add(count * width)
        };
        let read = |first: usize, is_read: bool| {
            let mut bytes = vec![0; if is_read { count * width } else { 0 }];
            memory::read_as_program(span(first, count).start, &mut bytes).map(|()| bytes)
        };
        let is_comparison = matches!(text.work, Work::Compare | Work::Scan);
        let (source, target) = (read(from, uses_source)?, read(to, is_comparison)?);
        let (mut done, mut is_over) = (0, false);
        while done < count && !is_over {
            let at = width * if is_backward { count - 1 - done } else { done };
            let element = |bytes: &[u8]| {
                bytes[at..][..width]
                    .iter()
                    .rfold(0, |number, &byte| number << 8 | usize::from(byte))
            };
            let rax = registers.general[RAX];
            if is_comparison {
                let flags = load::flags_of_comparison(
                    if uses_source { element(&source) } else { rax },
                    element(&target),
                    width,
                );
                registers.flags = registers.flags & !ARITHMETIC_FLAGS | flags;
                is_over = text.repeats_while != Some(flags & ZERO_FLAG != 0);
            } else if text.work == Work::Load {
                let kept = if width < 4 {
                    rax >> (8 * width) << (8 * width)
                } else {
                    0
                };
                registers.general[RAX] = kept | element(&source);
            }
            done += 1;
        }
        if text.work == Work::Move
            && let Some((_, fault)) = memory::first_fault(span(to, done))
        {
            return Err(fault.into());
        }
        for (first, _) in [(from, uses_source), (to, is_comparison)]
            .into_iter()
            .filter(|&(_, is_read)| is_read)
        {
            self.note(span(first, done));
        }
        if text.work == Work::Move {
            self.store(span(to, done).start, &source)?;
        }
        let step = if is_backward {
            (done * width).wrapping_neg()
        } else {
            done * width
        };
        let general = &mut registers.general;
        general[RSI] = general[RSI].wrapping_add(if uses_source { step } else { 0 });
        general[RDI] = general[RDI].wrapping_add(if uses_target { step } else { 0 });
        general[RCX] -= text.repeats_while.map_or(0, |_| done);
        Ok(is_over || done == left)
    }
}

/// Whether a read at `address` faults only because we hide its page.
pub fn is_ours(address: usize) -> bool {
    table::entry(address).is_some_and(|entry| entry.has(table::HIDDEN) && entry.is_readable())
}

/// For an instruction that stores.
pub fn may_read_hidden(plan: &Plan, registers: &Registers) -> bool {
    match plan.store {
        Store::String { source, .. } => source.is_some(),
        Store::Operand(operand) => {
            let start = operand
                .address
                .resolve(registers)
                .wrapping_add_signed(operand.displacement(registers));
            table::hides(&(start..start.saturating_add(operand.size)))
        }
        _ => false,
    }
}

pub fn is_gather(found: &Found) -> bool {
    matches!(plan::reading(found).load, Load::Gather(_))
}

/// Where a gather reads hidden pages. Stopped at one of them, it would run again and be logged again.
pub fn gathered(found: &Found, registers: &Registers, frame: SignalFrame) -> Vec<usize> {
    let Load::Gather(gather) = plan::reading(found).load else {
        return Vec::new();
    };
    let ends = gather
        .ranges(registers, &mut frame.image())
        .into_iter()
        .flat_map(|range| [range.start, range.end - 1]);
    ends.filter(|&address| is_ours(address)).collect()
}
