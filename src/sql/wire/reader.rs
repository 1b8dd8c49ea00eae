//! Reads the fields of one message, of which only the start may have been kept.

use super::framer::Message;
use super::{MALFORMED, Result};
use crate::sql::Bytes;

#[derive(Clone, Copy)]
pub struct Reader<'a> {
    rest: &'a [u8],
    /// How many bytes followed `rest` in the message.
    missing: u64,
}

/// A field that may reach past what was kept.
#[derive(Clone, Copy)]
pub struct Piece<'a> {
    pub kept: &'a [u8],
    pub len: u64,
}

impl Piece<'_> {
    pub fn is_cut(&self) -> bool {
        self.len > self.kept.len() as u64
    }

    pub fn to_bytes(self, limit: usize) -> Bytes {
        Bytes {
            len: self.len,
            ..Bytes::new(self.kept, limit)
        }
    }
}

impl<'a> From<&'a [u8]> for Piece<'a> {
    fn from(kept: &'a [u8]) -> Self {
        let len = kept.len() as u64;
        Self { kept, len }
    }
}

impl<'a> From<&Message<'a>> for Reader<'a> {
    fn from(message: &Message<'a>) -> Self {
        Self {
            rest: message.body,
            missing: message.len - message.body.len() as u64,
        }
    }
}

impl<'a> Reader<'a> {
    pub fn new(rest: &'a [u8]) -> Self {
        Self { rest, missing: 0 }
    }

    pub fn is_empty(&self) -> bool {
        self.rest.is_empty()
    }

    pub fn peek(&self) -> Option<u8> {
        self.rest.first().copied()
    }

    pub(super) fn bytes(&mut self, len: usize) -> Result<&'a [u8]> {
        self.rest.split_off(..len).ok_or(MALFORMED)
    }

    pub(super) fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        self.bytes(N)?.try_into().map_err(|_| MALFORMED)
    }

    pub(super) fn u8(&mut self) -> Result<u8> {
        self.array().map(u8::from_le_bytes)
    }

    pub(super) fn be_u16(&mut self) -> Result<u16> {
        self.array().map(u16::from_be_bytes)
    }

    pub(super) fn be_u32(&mut self) -> Result<u32> {
        self.array().map(u32::from_be_bytes)
    }

    pub(super) fn le_u16(&mut self) -> Result<u16> {
        self.array().map(u16::from_le_bytes)
    }

    pub(super) fn le_u32(&mut self) -> Result<u32> {
        self.array().map(u32::from_le_bytes)
    }

    /// Up to a NUL, which is consumed too.
    pub(super) fn c_string(&mut self) -> Result<&'a [u8]> {
        let len = memchr::memchr(0, self.rest).ok_or(MALFORMED)?;
        Ok(&self.bytes(len + 1)?[..len])
    }

    pub(super) fn piece(&mut self, len: u64) -> Result<Piece<'a>> {
        let kept = self.bytes(len.min(self.rest.len() as u64) as usize)?;
        let lacking = len - kept.len() as u64;
        self.missing = self.missing.checked_sub(lacking).ok_or(MALFORMED)?;
        Ok(Piece { kept, len })
    }

    pub fn remainder(self) -> Piece<'a> {
        Piece {
            kept: self.rest,
            len: self.rest.len() as u64 + self.missing,
        }
    }
}

pub fn lossy(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}
