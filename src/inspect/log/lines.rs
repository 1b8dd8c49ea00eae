//! The lines of one log, in bounded memory, whatever an editor or a copy has done to their ends.

use std::io::{self, BufRead, Read};
use std::ops::Range;

use memchr::memmem;

use super::decompress::Input;
use crate::inspect::memory::Memory;

/// Past this length a snapshot is taken out of its line as it is read.
const LONG_LINE: u64 = 1 << 20;
pub const MAX_LINE: u64 = 64 << 20;

const BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";
const SNAPSHOT_OPENING: &[u8] = b"\"snapshot\":\"";

/// How much of a log has been read.
#[derive(Debug, Clone, Copy, Default)]
pub struct Position {
    pub offset: u64,
    pub line: u64,
}

pub struct Lines {
    input: Input,
    keeps_snapshots: bool,
    buffer: Vec<u8>,
    content: Range<usize>,
    /// Of the current line's start, and of its end.
    pub before: Position,
    pub after: Position,
    pub has_line_end: bool,
    pub is_too_long: bool,
    /// Taken out of the current line, which has an empty one in its place. All zero unless it is kept.
    pub snapshot: Option<Memory>,
}

impl Lines {
    pub fn new(input: Input, position: Position, keeps_snapshots: bool) -> Self {
        Self {
            input,
            keeps_snapshots,
            buffer: Vec::new(),
            content: 0..0,
            before: position,
            after: position,
            has_line_end: true,
            is_too_long: false,
            snapshot: None,
        }
    }

    pub fn is_seekable(&self) -> bool {
        self.input.is_seekable
    }

    pub fn text(&self) -> &[u8] {
        &self.buffer[self.content.clone()]
    }

    /// Moves to the next line that is not blank. False at the end.
    pub fn advance(&mut self) -> io::Result<bool> {
        loop {
            self.buffer.clear();
            self.buffer.shrink_to(2 * LONG_LINE as usize);
            (self.before, self.snapshot, self.is_too_long) = (self.after, None, false);
            self.after.line += 1;
            self.read_up_to(LONG_LINE)?;
            if self.buffer.is_empty() {
                self.after = self.before;
                return Ok(false);
            }
            if !self.has_line_end && self.buffer.len() as u64 == LONG_LINE {
                self.finish_long_line()?;
            }
            let line = self.buffer.trim_ascii_end();
            let content = line.strip_prefix(BYTE_ORDER_MARK).unwrap_or(line);
            self.content = line.len() - content.trim_ascii_start().len()..line.len();
            if !self.content.is_empty() {
                return Ok(true);
            }
        }
    }

    fn read_up_to(&mut self, most: u64) -> io::Result<()> {
        let len = (self.input.text.by_ref().take(most)).read_until(b'\n', &mut self.buffer)?;
        self.after.offset += len as u64;
        self.has_line_end = self.buffer.ends_with(b"\n");
        Ok(())
    }

    fn finish_long_line(&mut self) -> io::Result<()> {
        if let Some(at) = memmem::find(&self.buffer, SNAPSHOT_OPENING)
            && memmem::find(&self.buffer[..at], b"\"type\":\"watch.start\"").is_some()
        {
            self.take_out_snapshot(at + SNAPSHOT_OPENING.len())?;
        }
        if !self.has_line_end {
            self.read_up_to(MAX_LINE - LONG_LINE)?;
        }
        if !self.has_line_end && self.buffer.len() as u64 >= MAX_LINE {
            (self.is_too_long, self.has_line_end) = (true, true);
            self.after.offset += self.input.text.skip_until(b'\n')? as u64;
        }
        Ok(())
    }

    /// Stops at the first pair that is not hex, and leaves it for the parser to judge.
    fn take_out_snapshot(&mut self, start: usize) -> io::Result<()> {
        let (mut memory, mut offset) = (Memory::default(), 0);
        loop {
            let digits = &self.buffer[start..];
            let end = digits.iter().position(|digit| !digit.is_ascii_hexdigit());
            let len = end.unwrap_or(digits.len()) & !1;
            if self.keeps_snapshots {
                memory.store_hex(offset, &digits[..len]);
            }
            offset += len as u64 / 2;
            self.buffer.drain(start..start + len);
            let before = self.after.offset;
            if end.is_none() {
                self.read_up_to(LONG_LINE)?;
            }
            if self.after.offset == before {
                self.snapshot = Some(memory);
                return Ok(());
            }
        }
    }
}
