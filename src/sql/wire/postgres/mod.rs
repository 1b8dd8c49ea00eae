//! PostgreSQL's protocol, version 3: the login, and the framing of what follows.

mod binary;
mod calendar;
mod failure;
mod replies;
mod requests;
mod session;
mod value;

use super::context::{Context, Stage};
use super::framer::{Framer, Header, Message};
use super::reader::{Reader, lossy};
use super::{Direction, MALFORMED, MESSAGE_BYTES, Result, Stop, UNEXPECTED};
use crate::sql::{Bytes, DbSystem, StatementKey, VALUE_BYTES};
pub use replies::deallocated_name;
use session::Session;
pub use value::{decode_tag, decode_value};

const SSL_REQUEST: u32 = 80877103;
const GSS_REQUEST: u32 = 80877104;

/// The server refuses a longer one.
const MAX_STARTUP_BYTES: u32 = 10_000;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Phase {
    #[default]
    Startup,
    /// One byte will answer a request for encryption.
    Negotiating,
    Messages,
}

#[derive(Clone, Default)]
pub(super) struct Stream {
    phase: Phase,
    sent: Framer,
    received: Framer,
    session: Session,
}

fn header(tag: u8, length: &[u8], keep: usize) -> Result<Header> {
    let len = Reader::new(length).be_u32()?;
    Ok(Header {
        tag,
        len: len.checked_sub(4).ok_or(MALFORMED)? as usize,
        keep,
        continues: false,
    })
}

fn startup_header(bytes: &[u8]) -> Result<Header> {
    match Reader::new(bytes).be_u32()? {
        8..=MAX_STARTUP_BYTES => header(0, bytes, MESSAGE_BYTES),
        _ => Err(MALFORMED),
    }
}

fn request_header(bytes: &[u8]) -> Result<Header> {
    let keep = match bytes[0] {
        b'Q' | b'P' | b'B' | b'D' | b'E' | b'C' => MESSAGE_BYTES,
        // Passwords (`p`) are among these, and so are never copied.
        b'p' | b'S' | b'H' | b'X' | b'F' | b'd' | b'c' | b'f' => 0,
        _ => return Err(UNEXPECTED),
    };
    header(bytes[0], &bytes[1..], keep)
}

fn reply_header(bytes: &[u8], is_detailed: bool) -> Result<Header> {
    let keep = match bytes[0] {
        b'D' if is_detailed => VALUE_BYTES,
        b'T' | b't' | b'C' | b'E' | b'Z' => VALUE_BYTES,
        tag if b"123ADGHIKNRSVWcdnsv".contains(&tag) => 0,
        _ => return Err(UNEXPECTED),
    };
    header(bytes[0], &bytes[1..], keep)
}

fn start_up(message: &Message, cx: &mut Context) -> Result<Phase> {
    let mut reader = Reader::from(message);
    let code = reader.be_u32()?;
    if matches!(code, SSL_REQUEST | GSS_REQUEST) && reader.is_empty() {
        cx.recognise(DbSystem::Postgresql);
        return Ok(Phase::Negotiating);
    }
    if code >> 16 != 3 {
        return Err(Stop::NoSql);
    }
    let (mut user, mut database) = (None, None);
    while let name @ [_, ..] = reader.c_string()? {
        match (name, reader.c_string()?) {
            (b"user", value) => user = Some(lossy(value)),
            (b"database", value @ [_, ..]) => database = Some(lossy(value)),
            _ => {}
        }
    }
    let user = user.ok_or(Stop::NoSql)?;
    cx.recognise(DbSystem::Postgresql);
    let database = database.unwrap_or_else(|| user.clone());
    cx.log_in(user, Some(database));
    Ok(Phase::Messages)
}

impl Stream {
    pub fn feed(&mut self, direction: Direction, input: &mut &[u8], cx: &mut Context) -> Result {
        while !input.is_empty() {
            match (self.phase, direction) {
                (Phase::Startup, Direction::Sent) => {
                    if let Some(message) = self.sent.next(input, 4, startup_header)? {
                        self.phase = start_up(&message, cx)?;
                    }
                }
                (Phase::Negotiating, Direction::Received) => {
                    self.phase = Phase::Startup;
                    match input.split_off_first() {
                        Some(b'N') => {}
                        Some(b'S') => return Err(Stop::Tls),
                        Some(b'G') => return Err(Stop::Unreadable("it is encrypted by GSSAPI")),
                        Some(b'E') => return Err(Stop::NoSql),
                        _ => return Err(UNEXPECTED),
                    }
                }
                (Phase::Messages, Direction::Sent) => {
                    if let Some(message) = self.sent.next(input, 5, request_header)? {
                        self.session.request(&message, cx)?;
                    }
                }
                (Phase::Messages, Direction::Received) => {
                    let is_detailed = cx.link.is_detailed;
                    let header = |bytes: &[u8]| reply_header(bytes, is_detailed);
                    if let Some(message) = self.received.next(input, 5, header)? {
                        self.session.reply(&message, cx)?;
                    }
                }
                _ => return Err(UNEXPECTED),
            }
            if cx.link.stage == Stage::Over {
                return Err(Stop::NoSql);
            }
        }
        Ok(())
    }

    pub fn release_held(&mut self, cx: &mut Context) {
        self.session.release_held(None, cx);
    }

    pub fn prepared(&self) -> Vec<(StatementKey, &Bytes)> {
        let statements = self.session.statements.iter();
        let announced = statements.filter(|(_, statement)| statement.is_announced);
        announced.map(|(&key, found)| (key, &*found.text)).collect()
    }
}
