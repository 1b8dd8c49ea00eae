//! Does an instruction's store through the alias, and records it.

use std::mem::MaybeUninit;

use memwatch_core::ring::write_record::Via;

use super::log::runs_where;
use super::memory::{self, MOST_AT_ONCE, last_fault};
use super::plan::Plan;
use super::windows::{Locked, Window};
use super::{Cause, Change, table};
use crate::recorder::Place;
use crate::runtime::guarded::{self, Fault};
use crate::runtime::local;
use crate::runtime::sys::PAGE;
use crate::signals::Info;
use crate::state::{self, State};
use crate::x86::copy;
use crate::x86::registers::{
    Address, DIRECTION_FLAG, RAX, RCX, RDI, RSI, RSP, Registers, ZERO_FLAG,
};
use crate::x86::store::{Extent, Operand, Scatter, Store, Value, WIDEST_OPERAND};
use crate::x86::vectors::Vectors;

/// Only after `Done` have the registers changed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    /// The registers are those after the instruction, or after a part of a repeated one.
    Done,
    /// It stores to no watched page.
    Unwatched,
    Unsupported,
    /// It would have faulted in the program alone.
    Fault(Info),
}

/// Anything but [`Outcome::Done`].
type Stopped = Outcome;

impl From<Info> for Outcome {
    fn from(fault: Info) -> Self {
        Self::Fault(fault)
    }
}

impl From<Fault> for Outcome {
    fn from(fault: Fault) -> Self {
        Self::Fault(last_fault(fault))
    }
}

/// `registers.ip` is the instruction's own address.
/// `window` is that of a site with a fast lane.
#[inline]
pub fn recorded(
    plan: &Plan,
    registers: &mut Registers,
    vectors: Vectors,
    window: Option<&Locked<Window>>,
) -> Outcome {
    let mut replay = Replay {
        cause: Cause::at(Via::Instruction, Place::of(registers)),
        registers,
        vectors,
        window,
    };
    let next = replay.registers.ip + plan.bytes.bytes().len();
    let resumes_at = match &plan.store {
        Store::Operand(operand) => replay.operand(operand, plan.copy).map(|()| next),
        other => replay.implicit(other, next),
    };
    resumes_at.map_or_else(
        |stopped| stopped,
        |ip| {
            registers.ip = ip;
            Outcome::Done
        },
    )
}

struct Replay<'a> {
    registers: &'a mut Registers,
    vectors: Vectors,
    cause: Cause,
    window: Option<&'a Locked<Window>>,
}

/// Room for any operand, at any offset from a cache line.
#[repr(C, align(64))]
pub(super) struct Scratch(pub [u8; WIDEST_OPERAND + 64]);

fn require_watched(address: usize, len: usize) -> Result<(), Stopped> {
    let range = address..address.checked_add(len).ok_or(Outcome::Unwatched)?;
    table::touches(&range)
        .then_some(())
        .ok_or(Outcome::Unwatched)
}

/// A fault leaves the registers as they were.
#[inline]
pub(super) fn run_copy(
    operand: &Operand,
    code: usize,
    target: usize,
    registers: &mut Registers,
    vectors: Vectors,
) -> Result<(), Fault> {
    let has_faulted = &local::get().has_faulted;
    has_faulted.set(false);
    // SAFETY: the plan made this code for this operand, and callers give room that is aligned alike.
    unsafe { copy::run(operand, code, target, registers, vectors) };
    if has_faulted.get() {
        Err(Fault)
    } else {
        Ok(())
    }
}

impl Replay<'_> {
    #[inline]
    fn operand(&mut self, operand: &Operand, code: usize) -> Result<(), Stopped> {
        let address = operand
            .address
            .resolve(self.registers)
            .wrapping_add_signed(operand.displacement(self.registers));
        let size = operand.size;
        if address % PAGE + size > PAGE || operand.extent == Extent::Masked {
            return self.operand_by_parts(operand, code, address);
        }
        table::entry(address).ok_or(Outcome::Unwatched)?;
        let mut state = memory::may_lock().then(state::lock_for_store);
        let entry = table::entry(address).ok_or(Outcome::Unwatched)?;
        if !entry.is_writable() {
            return Err(Info::denied(address).into());
        }
        table::mark_touched(address, entry);
        let alias = entry.alias(address);
        let mut old = [MaybeUninit::<u8>::uninit(); WIDEST_OPERAND];
        // SAFETY: the alias is mapped while the page is in the table, and `old` has room for any operand.
        let old = unsafe {
            old.as_mut_ptr()
                .cast::<u8>()
                .copy_from_nonoverlapping(alias as *const u8, size);
            std::slice::from_raw_parts(old.as_ptr().cast(), size)
        };
        run_copy(operand, code, alias, self.registers, self.vectors)?;
        if let Some(state) = &mut state
            && has_stored(operand, self.registers)
        {
            // SAFETY: as above; other stores to these bytes wait for the lock.
            let new = unsafe { std::slice::from_raw_parts(alias as *const u8, size) };
            state.log(
                &Change {
                    address,
                    old,
                    new,
                    runs: std::slice::from_ref(&(0..size)),
                },
                &mut self.cause,
            );
            self.window.and_then(|own| state.open_window(address, own));
        }
        Ok(())
    }

    /// For a store across a page edge or under a mask: runs it on scratch memory, and stores the result.
    #[cold]
    fn operand_by_parts(
        &mut self,
        operand: &Operand,
        code: usize,
        address: usize,
    ) -> Result<(), Stopped> {
        let size = operand.size;
        require_watched(address, size)?;
        let mut state = memory::lock_if_possible();
        require_watched(address, size)?;
        let mut scratch = [Scratch([0; _]), Scratch([0xff; _])];
        let [new, other] = scratch
            .each_mut()
            .map(|scratch| &mut scratch.0[address % 64..][..size]);
        let mut registers = *self.registers;
        let runs = if operand.extent == Extent::Masked {
            // A byte was stored if it comes out the same over zeros and over ones.
            run_copy(
                operand,
                code,
                other.as_mut_ptr() as usize,
                &mut { registers },
                self.vectors,
            )?;
            run_copy(
                operand,
                code,
                new.as_mut_ptr() as usize,
                &mut registers,
                self.vectors,
            )?;
            runs_where(size, |at| new[at] == other[at])
        } else {
            // Before the copy runs, since it may change the x87 registers.
            if let Some((_, fault)) = memory::first_fault(address..address + size) {
                return Err(fault.into());
            }
            memory::read(address, new)?;
            run_copy(
                operand,
                code,
                new.as_mut_ptr() as usize,
                &mut registers,
                self.vectors,
            )?;
            runs_where(size, |_| has_stored(operand, &registers))
        };
        memory::write_runs(state.as_deref_mut(), address, new, &runs, &mut self.cause)?;
        *self.registers = registers;
        Ok(())
    }

    /// Returns where the thread goes on.
    #[inline(never)]
    fn implicit(&mut self, store: &Store, next: usize) -> Result<usize, Stopped> {
        let (ip, sp) = (self.registers.ip, self.registers.general[RSP]);
        match *store {
            Store::Nothing => Err(Outcome::Unwatched),
            Store::Unsupported | Store::Operand(_) => Err(Outcome::Unsupported),
            Store::String {
                width,
                repeats,
                source,
            } => Ok(if self.string(width, repeats, source)? {
                next
            } else {
                ip
            }),
            Store::Scatter(scatter) => Ok(if self.scatter(&scatter)? { next } else { ip }),
            Store::Push(value) => self.push(self.value(value)?).map(|()| next),
            Store::Call(target) => {
                let target = self.value(target)?;
                self.push(next).map(|()| target)
            }
            Store::PopTo(address) => {
                let mut after = *self.registers;
                after.general[RSP] = sp.wrapping_add(8);
                self.store(
                    address.resolve(&after),
                    &guarded::read_value::<[u8; 8]>(sp)?,
                )?;
                *self.registers = after;
                Ok(next)
            }
        }
    }

    fn value(&self, value: Value) -> Result<usize, Fault> {
        const RESUME_FLAG: usize = 1 << 16;
        Ok(match value {
            Value::Register(number) => self.registers.general[usize::from(number)],
            Value::Immediate(value) => value,
            Value::Relative(distance) => self.registers.ip.wrapping_add(distance),
            Value::Memory(address) => guarded::read_value(address.resolve(self.registers))?,
            Value::Flags => self.registers.flags & !RESUME_FLAG,
        })
    }

    fn store(&mut self, address: usize, bytes: &[u8]) -> Result<(), Stopped> {
        require_watched(address, bytes.len())?;
        Ok(memory::write(
            memory::lock_if_possible().as_deref_mut(),
            address,
            bytes,
            &mut self.cause,
        )?)
    }

    fn push(&mut self, value: usize) -> Result<(), Stopped> {
        let sp = self.registers.general[RSP].wrapping_sub(8);
        self.store(sp, &value.to_le_bytes())?;
        self.registers.general[RSP] = sp;
        Ok(())
    }

    /// Stores as many elements as can be taken at once, and returns whether those were the last.
    fn string(
        &mut self,
        width: usize,
        repeats: bool,
        source: Option<Address>,
    ) -> Result<bool, Stopped> {
        let registers = *self.registers;
        let (target, from) = (
            registers.general[RDI],
            source.map(|source| source.resolve(&registers)),
        );
        let left = if repeats { registers.general[RCX] } else { 1 };
        if left == 0 {
            return Ok(true);
        }
        require_watched(target, width)?;
        let is_backward = registers.flags & DIRECTION_FLAG != 0;
        let mut count = left.min(MOST_AT_ONCE / width);
        // An element may read what an earlier one has stored.
        let lead = from.map_or(0, |from| {
            if is_backward {
                from.wrapping_sub(target)
            } else {
                target.wrapping_sub(from)
            }
        });
        if lead != 0 {
            count = count.min((lead / width).max(1));
        }
        let mut state = memory::lock_if_possible();
        // The elements before a fault are stored, and the instruction then faults by itself.
        while let Err(fault) = self.elements(
            state.as_deref_mut(),
            target,
            from,
            width,
            count,
            is_backward,
        ) {
            count = Some(count / 2).filter(|&count| count > 0).ok_or(fault)?;
        }
        let step = if is_backward {
            (count * width).wrapping_neg()
        } else {
            count * width
        };
        let general = &mut self.registers.general;
        general[RDI] = target.wrapping_add(step);
        general[RSI] = general[RSI].wrapping_add(if source.is_some() { step } else { 0 });
        general[RCX] -= if repeats { count } else { 0 };
        Ok(count == left)
    }

    fn elements(
        &mut self,
        state: Option<&mut State>,
        target: usize,
        from: Option<usize>,
        width: usize,
        count: usize,
        is_backward: bool,
    ) -> Result<(), Info> {
        let lowest =
            |first: usize| first.wrapping_sub(if is_backward { (count - 1) * width } else { 0 });
        let mut bytes = self.registers.general[RAX].to_le_bytes()[..width].repeat(count);
        if let Some(from) = from {
            guarded::read(lowest(from), &mut bytes).map_err(last_fault)?;
        }
        memory::write(state, lowest(target), &bytes, &mut self.cause)
    }

    /// Returns whether all elements were stored. The mask tells which are left.
    fn scatter(&mut self, scatter: &Scatter) -> Result<bool, Stopped> {
        let Vectors::Frame(frame) = self.vectors else {
            return Err(Outcome::Unsupported);
        };
        let mut image = frame.image();
        let elements = scatter.elements(self.registers, &mut image);
        if elements
            .iter()
            .all(|&(_, address, _)| require_watched(address, scatter.width).is_err())
        {
            return Err(Outcome::Unwatched);
        }
        let mut state = memory::lock_if_possible();
        for (done, (number, address, bytes)) in elements.into_iter().enumerate() {
            match memory::write(
                state.as_deref_mut(),
                address,
                &bytes[..scatter.width],
                &mut self.cause,
            ) {
                Ok(()) => image.keep_mask_bits(scatter.mask, !(1 << number)),
                Err(fault) if done == 0 => return Err(fault.into()),
                Err(_) => return Ok(false),
            }
        }
        image.keep_mask_bits(scatter.mask, 0);
        Ok(true)
    }
}

/// A compare-and-exchange that fails stores nothing that the program could tell.
#[inline]
fn has_stored(operand: &Operand, registers: &Registers) -> bool {
    operand.extent != Extent::IfEqual || registers.flags & ZERO_FLAG != 0
}
