//! The record of one store into one variable. It is built without allocating, in signal handlers.
//!
//! A message is a [`WriteHeader`], then for each delta a [`DeltaHeader`], its old bytes and its new
//! bytes. Numbers are little-endian.

use serde::{Deserialize, Serialize};

use super::record::{StackKey, VariableKey};

/// The first byte of a message that holds a store.
pub const WRITE_TAG: u8 = 1;

/// How a change was seen.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Via {
    Instruction,
    /// The kernel stored, in the system call with this number.
    Syscall(u16),
    /// Found by comparison: the writer is unknown, and `ip` is at most a suspect.
    Diff,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Anomaly {
    Overflow,
    AfterFree,
}

impl Anomaly {
    pub fn word(self) -> &'static str {
        match self {
            Self::Overflow => "overflow",
            Self::AfterFree => "after_free",
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct WriteHeader {
    pub via: Via,
    pub anomaly: Option<Anomaly>,
    /// Some delta keeps fewer bytes than were stored.
    pub truncated: bool,
    /// Zero where unknown.
    pub tid: u32,
    pub variable: VariableKey,
    pub stack: StackKey,
    pub ts_ns: u64,
    /// Zero where unknown.
    pub ip: u64,
    pub fault_addr: u64,
    pub pre_checksum: u64,
    pub post_checksum: u64,
}

fn field<const N: usize>(bytes: &[u8], at: usize) -> [u8; N] {
    let mut field = [0; N];
    field.copy_from_slice(&bytes[at..at + N]);
    field
}

impl WriteHeader {
    pub const SIZE: usize = 58;

    #[inline]
    pub fn encode(&self) -> [u8; Self::SIZE] {
        let (via, syscall) = match self.via {
            Via::Instruction => (0, 0),
            Via::Syscall(number) => (1, number),
            Via::Diff => (2, 0),
        };
        let anomaly = match self.anomaly {
            None => 0,
            Some(Anomaly::Overflow) => 1,
            Some(Anomaly::AfterFree) => 2,
        };
        let mut bytes = [0; Self::SIZE];
        bytes[..4].copy_from_slice(&[WRITE_TAG, via, anomaly, u8::from(self.truncated)]);
        bytes[4..8].copy_from_slice(&self.tid.to_le_bytes());
        bytes[8..12].copy_from_slice(&self.variable.to_le_bytes());
        bytes[12..16].copy_from_slice(&self.stack.to_le_bytes());
        bytes[16..24].copy_from_slice(&self.ts_ns.to_le_bytes());
        bytes[24..32].copy_from_slice(&self.ip.to_le_bytes());
        bytes[32..40].copy_from_slice(&self.fault_addr.to_le_bytes());
        bytes[40..48].copy_from_slice(&self.pre_checksum.to_le_bytes());
        bytes[48..56].copy_from_slice(&self.post_checksum.to_le_bytes());
        bytes[56..].copy_from_slice(&u16::to_le_bytes(syscall));
        bytes
    }

    /// From the first bytes of any message.
    #[inline]
    pub fn variable_in(start: [u8; 12]) -> Option<VariableKey> {
        (start[0] == WRITE_TAG).then(|| u32::from_le_bytes(field(&start, 8)))
    }

    /// Reads a message that starts with [`WRITE_TAG`].
    #[inline]
    pub fn decode(message: &[u8]) -> Option<(Self, Deltas<'_>)> {
        let (bytes, rest) = message.split_first_chunk::<{ Self::SIZE }>()?;
        let header = Self {
            via: match bytes[1] {
                0 => Via::Instruction,
                1 => Via::Syscall(u16::from_le_bytes(field(bytes, 56))),
                2 => Via::Diff,
                _ => return None,
            },
            anomaly: match bytes[2] {
                0 => None,
                1 => Some(Anomaly::Overflow),
                2 => Some(Anomaly::AfterFree),
                _ => return None,
            },
            truncated: bytes[3] != 0,
            tid: u32::from_le_bytes(field(bytes, 4)),
            variable: u32::from_le_bytes(field(bytes, 8)),
            stack: u32::from_le_bytes(field(bytes, 12)),
            ts_ns: u64::from_le_bytes(field(bytes, 16)),
            ip: u64::from_le_bytes(field(bytes, 24)),
            fault_addr: u64::from_le_bytes(field(bytes, 32)),
            pre_checksum: u64::from_le_bytes(field(bytes, 40)),
            post_checksum: u64::from_le_bytes(field(bytes, 48)),
        };
        Some((header, Deltas(rest)))
    }
}

/// One run of stored bytes.
///
/// The old and new bytes that follow are `carried` long, and start `lead` bytes before `offset`: they
/// take in the rest of the first and last 8-byte word, so that a partly stored number has a value.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct DeltaHeader {
    /// From the variable's start. Outside the variable for an overflow, so it can be negative.
    pub offset: i64,
    /// Bytes stored; `--mutation-depth` may keep fewer.
    pub len: u16,
    /// Bytes of the store that are kept.
    pub kept: u16,
    pub lead: u16,
    pub carried: u16,
}

impl DeltaHeader {
    pub const SIZE: usize = 16;

    #[inline]
    pub fn encode(&self) -> [u8; Self::SIZE] {
        let mut bytes = [0; Self::SIZE];
        bytes[..8].copy_from_slice(&self.offset.to_le_bytes());
        bytes[8..10].copy_from_slice(&self.len.to_le_bytes());
        bytes[10..12].copy_from_slice(&self.kept.to_le_bytes());
        bytes[12..14].copy_from_slice(&self.lead.to_le_bytes());
        bytes[14..].copy_from_slice(&self.carried.to_le_bytes());
        bytes
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Delta<'a> {
    pub header: DeltaHeader,
    pub old_words: &'a [u8],
    pub new_words: &'a [u8],
}

impl<'a> Delta<'a> {
    fn kept(&self, words: &'a [u8]) -> &'a [u8] {
        &words[usize::from(self.header.lead)..][..usize::from(self.header.kept)]
    }

    /// The kept bytes as they were before the store.
    pub fn old_bytes(&self) -> &'a [u8] {
        self.kept(self.old_words)
    }

    /// The kept bytes as the store left them.
    pub fn new_bytes(&self) -> &'a [u8] {
        self.kept(self.new_words)
    }
}

/// The deltas of one message. It ends early at a malformed one.
#[derive(Debug, Clone)]
pub struct Deltas<'a>(&'a [u8]);

impl<'a> Iterator for Deltas<'a> {
    type Item = Delta<'a>;

    #[inline]
    fn next(&mut self) -> Option<Delta<'a>> {
        let (bytes, rest) = self.0.split_first_chunk::<{ DeltaHeader::SIZE }>()?;
        let header = DeltaHeader {
            offset: i64::from_le_bytes(field(bytes, 0)),
            len: u16::from_le_bytes(field(bytes, 8)),
            kept: u16::from_le_bytes(field(bytes, 10)),
            lead: u16::from_le_bytes(field(bytes, 12)),
            carried: u16::from_le_bytes(field(bytes, 14)),
        };
        let carried = usize::from(header.carried);
        let (old_words, rest) = rest.split_at_checked(carried)?;
        let (new_words, rest) = rest.split_at_checked(carried)?;
        self.0 = rest;
        (usize::from(header.lead) + usize::from(header.kept) <= carried).then_some(Delta {
            header,
            old_words,
            new_words,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_store_reads_back_as_written() {
        let header = WriteHeader {
            via: Via::Syscall(17),
            anomaly: Some(Anomaly::AfterFree),
            truncated: true,
            tid: 1,
            variable: 2,
            stack: 3,
            ts_ns: 4,
            ip: 5,
            fault_addr: 6,
            pre_checksum: 7,
            post_checksum: 8,
        };
        let delta = DeltaHeader {
            offset: -3,
            len: 2,
            kept: 1,
            lead: 1,
            carried: 3,
        };
        let message = [&header.encode()[..], &delta.encode(), b"abc", b"aXY"].concat();
        let (read, deltas) = WriteHeader::decode(&message).unwrap();
        assert_eq!(read, header);
        let deltas: Vec<_> = deltas
            .map(|d| (d.header, d.old_bytes(), d.new_bytes()))
            .collect();
        assert_eq!(deltas, [(delta, &b"b"[..], &b"X"[..])]);
    }
}
