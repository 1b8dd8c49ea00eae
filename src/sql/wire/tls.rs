//! Follows a TLS stream from outside: which session it is, and whether its plain text is being seen.

use super::context::{Context, Stage};
use super::framer::{Framer, Header};
use super::reader::Reader;
use super::{Direction, MALFORMED, Result, Stop};
use crate::sql::DbSystem;

pub const HANDSHAKE: u8 = 22;
const APPLICATION_DATA: u8 = 23;
const CLIENT_HELLO: u8 = 1;
const ALPN_EXTENSION: u16 = 16;

#[derive(Clone, Default)]
pub struct Tls {
    pub client_random: Option<[u8; 32]>,
    /// A source feeds the plain text.
    pub is_readable: bool,
    records: Framer,
    /// TLS 1.3 passes its last handshake messages off as data. Only data that is sent after an
    /// answer to earlier data is sure to be the program's.
    has_sent_data: bool,
    was_answered: bool,
}

fn record_header(header: &[u8]) -> Result<Header> {
    let [tag @ 20..=24, 3, _, high, low] = *header else {
        return Err(MALFORMED);
    };
    let len = usize::from(u16::from_be_bytes([high, low]));
    Ok(Header {
        tag,
        len,
        keep: if tag == HANDSHAKE { len } else { 0 },
        continues: false,
    })
}

fn short_field<'a>(reader: &mut Reader<'a>) -> Result<&'a [u8]> {
    let len = reader.u8()?;
    reader.bytes(len.into())
}

fn long_field<'a>(reader: &mut Reader<'a>) -> Result<&'a [u8]> {
    let len = reader.be_u16()?;
    reader.bytes(len.into())
}

/// The first application protocol that the rest of a ClientHello offers. Fails if it offers none.
fn offered_protocol(mut hello: Reader<'_>) -> Result<&[u8]> {
    let _session = short_field(&mut hello)?;
    let _ciphers = long_field(&mut hello)?;
    let _compression = short_field(&mut hello)?;
    let mut extensions = Reader::new(long_field(&mut hello)?);
    loop {
        let kind = extensions.be_u16()?;
        let mut content = Reader::new(long_field(&mut extensions)?);
        if kind == ALPN_EXTENSION {
            return short_field(&mut Reader::new(long_field(&mut content)?));
        }
    }
}

impl Tls {
    pub(super) fn feed(&mut self, way: Direction, mut input: &[u8], cx: &mut Context) -> Result {
        if self.is_readable {
            return Ok(());
        }
        if way == Direction::Received {
            self.was_answered |= self.has_sent_data;
            return Ok(());
        }
        while let Some(record) = self.records.next(&mut input, 5, record_header)? {
            if self.client_random.is_none() {
                let mut hello = Reader::from(&record);
                let [CLIENT_HELLO, _, _, _, 3, _] = hello.array()? else {
                    return Err(MALFORMED);
                };
                self.client_random = Some(hello.array()?);
                // PostgreSQL 17 lets a client start with TLS. A tunnel may hold either protocol.
                match offered_protocol(hello) {
                    _ if cx.link.stage != Stage::Unrecognised => {}
                    Ok(b"postgresql") => cx.recognise(DbSystem::Postgresql),
                    Ok(_) => return Err(Stop::NoSql),
                    Err(_) => {}
                }
            } else if record.tag == APPLICATION_DATA {
                if self.was_answered {
                    return Err(Stop::Unreadable(
                        "it is encrypted by a TLS library that memwatch cannot see into; \
                        turn TLS off for this run",
                    ));
                }
                self.has_sent_data = true;
            }
        }
        Ok(())
    }
}
