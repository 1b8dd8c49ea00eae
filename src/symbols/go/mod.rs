//! The function table that Go's runtime keeps for its own stack traces, and that stripping leaves in.
//!
//! This reads the layouts of Go 1.18 and of Go 1.20, which later versions have kept.

mod locate;
mod packages;

use std::ops::Range;

use super::elf::{Bytes, Elf};

/// Which of a function's tables say what was inlined into it.
const INLINE_INDEX: usize = 2;
const INLINE_TREE: usize = 3;

const MOST_INLINED: usize = 64;

/// Where the fields lie that differ between the two layouts.
#[derive(Clone, Copy)]
struct Layout {
    function_len: usize,
    inlined_len: usize,
    /// The name of an inlined call. The place of the call follows it.
    inlined_name: usize,
}

/// Every place in it is an offset in the file.
#[derive(Clone)]
pub struct GoTable {
    file: Bytes,
    layout: Layout,
    /// The address from which functions count.
    text: u64,
    function_count: usize,
    names: usize,
    units: usize,
    file_names: usize,
    value_tables: usize,
    functions: usize,
    /// Without it, an inlined function has no name and no caller.
    inline_trees: Option<usize>,
}

pub struct GoFunction<'a> {
    pub name: &'a str,
    pub range: Range<u64>,
    record: usize,
}

pub struct GoFrame<'a> {
    pub function: Option<&'a str>,
    pub file: Option<&'a str>,
    pub line: Option<u32>,
}

impl GoFrame<'_> {
    pub fn is_user_code(&self) -> bool {
        let (function, file) = (self.function, self.file);
        function.is_some_and(|name| packages::is_users(name, file.unwrap_or_default()))
    }
}

fn read_varint(bytes: &mut impl Iterator<Item = u8>) -> Option<u32> {
    let mut value = 0;
    for shift in (0..32).step_by(7) {
        let byte = bytes.next()?;
        value |= u32::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some(value);
        }
    }
    None
}

impl GoTable {
    pub(super) fn read(elf: &Elf) -> Option<Self> {
        locate::table(elf)
    }

    fn number(&self, at: usize) -> Option<usize> {
        Some(u32::from_le_bytes(*self.file.get(at..)?.first_chunk()?) as usize)
    }

    fn text_at(&self, at: usize) -> Option<&str> {
        let rest = self.file.get(at..)?;
        str::from_utf8(&rest[..memchr::memchr(0, rest)?]).ok()
    }

    /// The index has one entry more than there are functions, for the end of the last.
    fn start_of(&self, index: usize) -> Option<u64> {
        let offset = self.number(self.functions + 8 * index)?;
        self.text.checked_add(offset as u64)
    }

    fn function(&self, index: usize) -> Option<GoFunction<'_>> {
        let record = self.functions + self.number(self.functions + 8 * index + 4)?;
        Some(GoFunction {
            name: self.text_at(self.names + self.number(record + 4)?)?,
            range: self.start_of(index)?..self.start_of(index + 1)?,
            record,
        })
    }

    pub fn functions(&self) -> impl Iterator<Item = GoFunction<'_>> {
        (0..self.function_count).filter_map(|index| self.function(index))
    }

    /// The addresses of all Go code.
    pub fn extent(&self) -> Range<u64> {
        self.text..self.start_of(self.function_count).unwrap_or(self.text)
    }

    fn function_at(&self, address: u64) -> Option<GoFunction<'_>> {
        let (mut low, mut high) = (0, self.function_count);
        while high - low > 1 {
            let middle = low.midpoint(high);
            match self.start_of(middle)? <= address {
                true => low = middle,
                false => high = middle,
            }
        }
        self.function(low)
            .filter(|function| function.range.contains(&address))
    }

    /// Looks an instruction up in the table whose offset stands at `field`. Such a table is a run of
    /// pairs: a change of the value, and for how many bytes of code it holds.
    fn value(&self, field: usize, offset: u64) -> Option<usize> {
        let start = self.number(field).filter(|&start| start != 0)?;
        let mut bytes = self.file.get(self.value_tables + start..)?.iter().copied();
        let (mut value, mut end) = (-1i32, 0);
        while end <= offset {
            let change = read_varint(&mut bytes).filter(|&change| change != 0 || end == 0)?;
            value = value.wrapping_add((change >> 1) as i32 ^ -((change & 1) as i32));
            end += u64::from(read_varint(&mut bytes)?);
        }
        value.try_into().ok()
    }

    fn file_name(&self, record: usize, offset: u64) -> Option<&str> {
        let index = self.number(record + 32)? + self.value(record + 20, offset)?;
        self.text_at(self.file_names + self.number(self.units + 4 * index)?)
    }

    /// Where the function's record of the inlined call at `offset` lies, from the start of all such.
    fn inlined_at(&self, record: usize, offset: u64) -> Option<usize> {
        let tables = record + self.layout.function_len;
        let (value_count, data_count) = (self.number(record + 28)?, *self.file.get(tables - 1)?);
        (value_count > INLINE_INDEX && usize::from(data_count) > INLINE_TREE).then_some(())?;
        let tree = self.number(tables + 4 * (value_count + INLINE_TREE))?;
        Some(tree + self.layout.inlined_len * self.value(tables + 4 * INLINE_INDEX, offset)?)
    }

    /// The name of an inlined function, and the offset of an instruction on the line that called it.
    fn inlined_call(&self, trees: usize, call: usize) -> Option<(&str, u64)> {
        let at = trees + call + self.layout.inlined_name;
        let name = self.names + self.number(at)?;
        (*self.file.get(name.checked_sub(1)?)? == 0 || name == self.names).then_some(())?;
        Some((self.text_at(name)?, self.number(at + 4)? as u64))
    }

    /// The functions at an instruction, innermost first; none outside Go code.
    pub fn frames(&self, address: u64) -> Vec<GoFrame<'_>> {
        let mut frames = Vec::new();
        let Some(function) = self.function_at(address) else {
            return frames;
        };
        let (record, mut offset) = (function.record, address - function.range.start);
        while frames.len() < MOST_INLINED {
            let mut frame = GoFrame {
                function: Some(function.name),
                file: self.file_name(record, offset),
                line: self.value(record + 24, offset).map(|line| line as u32),
            };
            let mut caller = None;
            if let Some(call) = self.inlined_at(record, offset) {
                let found = (self.inline_trees).and_then(|trees| self.inlined_call(trees, call));
                (frame.function, caller) = found.unzip();
            }
            frames.push(frame);
            match caller {
                Some(caller) => offset = caller,
                None => break,
            }
        }
        // A linker may list C functions too, without lines.
        if frames[0].file.is_none() {
            frames.clear();
        }
        frames
    }
}
