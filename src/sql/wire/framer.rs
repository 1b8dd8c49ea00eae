//! Puts one direction's bytes back together into messages, and keeps only what is wanted of each.

use super::Result;

/// A buffer that one large message grew past this is given back.
const IDLE_CAPACITY: usize = 64 << 10;

#[derive(Clone, Copy, Default)]
pub struct Header {
    /// PostgreSQL's message type, MySQL's sequence number, or TLS's record type.
    pub tag: u8,
    /// Of what follows the header.
    pub len: usize,
    /// Most bytes to keep of the message.
    pub keep: usize,
    /// The message goes on after another header.
    pub continues: bool,
}

pub struct Message<'a> {
    pub tag: u8,
    /// The first bytes.
    pub body: &'a [u8],
    /// Of the whole.
    pub len: u64,
}

impl Message<'_> {
    pub fn is_cut(&self) -> bool {
        self.len > self.body.len() as u64
    }
}

#[derive(Clone, Default)]
pub struct Framer {
    header: [u8; 5],
    header_len: usize,
    /// The current message's first header, with `len` and `continues` for what is left of this part.
    current: Option<Header>,
    kept: Vec<u8>,
    len: u64,
}

fn take<'a>(input: &mut &'a [u8], most: usize) -> &'a [u8] {
    let (taken, rest) = input.split_at(most.min(input.len()));
    *input = rest;
    taken
}

impl Framer {
    /// Consumes input up to the end of the next message, or all of it.
    pub(super) fn next<'a, 'b: 'a>(
        &'a mut self,
        input: &mut &'b [u8],
        header_size: usize,
        parse: impl Fn(&[u8]) -> Result<Header>,
    ) -> Result<Option<Message<'a>>> {
        if self.current.is_none() {
            self.kept.clear();
            self.kept.shrink_to(IDLE_CAPACITY);
            self.len = 0;
        }
        loop {
            let mut part = match self.current {
                Some(part) if part.len > 0 => part,
                earlier => {
                    let more = take(input, header_size.saturating_sub(self.header_len));
                    self.header[self.header_len..][..more.len()].copy_from_slice(more);
                    self.header_len += more.len();
                    if self.header_len < header_size {
                        return Ok(None);
                    }
                    self.header_len = 0;
                    let header = parse(&self.header[..header_size])?;
                    let Header { tag, keep, .. } = earlier.unwrap_or(header);
                    Header {
                        tag,
                        keep,
                        ..header
                    }
                }
            };
            let bytes = take(input, part.len);
            part.len -= bytes.len();
            self.len += bytes.len() as u64;
            let wanted = &bytes[..bytes.len().min(part.keep - self.kept.len())];
            if part.len == 0 && !part.continues {
                self.current = None;
                let body = if self.kept.is_empty() {
                    wanted
                } else {
                    self.kept.extend_from_slice(wanted);
                    &self.kept
                };
                let (tag, len) = (part.tag, self.len);
                return Ok(Some(Message { tag, body, len }));
            }
            self.kept.extend_from_slice(wanted);
            self.current = Some(part);
            if input.is_empty() {
                return Ok(None);
            }
        }
    }
}
