//! What the program sends to PostgreSQL after the login.

use std::sync::Arc;

use super::session::{Portal, Request, Serial, Session, Statement};
use super::value::{decode_piece, is_binary, read_nullable};
use crate::sql::wire::context::Context;
use crate::sql::wire::framer::Message;
use crate::sql::wire::reader::{Piece, Reader};
use crate::sql::wire::{MALFORMED, Result};
use crate::sql::{Bytes, VALUE_BYTES, Value};

/// A statement's text. If the message was cut inside it, its length counts the fields after it too.
fn read_text(reader: &mut Reader, message: &Message) -> Result<Bytes> {
    let text = match reader.c_string() {
        Ok(text) => Piece::from(text),
        Err(_) if message.is_cut() => std::mem::replace(reader, Reader::new(&[])).remainder(),
        Err(stop) => return Err(stop),
    };
    Ok(text.to_bytes(VALUE_BYTES))
}

fn read_formats(reader: &mut Reader) -> Result<Vec<bool>> {
    let count = reader.be_u16()?;
    (0..count).map(|_| Ok(reader.be_u16()? == 1)).collect()
}

pub fn read_types(reader: &mut Reader) -> Result<Vec<u32>> {
    let count = reader.be_u16()?;
    (0..count).map(|_| reader.be_u32()).collect()
}

/// What was to be read, or `None` if it lay past the cut.
fn unless_cut<T>(read: Result<T>, message: &Message) -> Result<Option<T>> {
    match read {
        Err(_) if message.is_cut() => Ok(None),
        read => read.map(Some),
    }
}

impl Session {
    pub(super) fn request(&mut self, message: &Message, cx: &mut Context) -> Result {
        let mut reader = Reader::from(message);
        if !matches!(message.tag, b'p' | b'X') {
            cx.open();
        }
        let request = match message.tag {
            b'Q' => self.query(read_text(&mut reader, message)?, cx)?,
            b'P' => self.parse(message, cx)?,
            b'B' => self.bind(message, cx)?,
            b'D' => self.describe(reader, cx)?,
            b'E' => {
                let serial = self.portal_named(reader.c_string()?, cx)?;
                self.run(serial, cx);
                Request::Execute(serial)
            }
            b'C' => match (reader.u8()?, reader.c_string()?) {
                (b'S', name) => Request::Close(self.statement_names.get(name).copied()),
                (_, name) => {
                    self.release_portal(name, cx);
                    Request::Close(None)
                }
            },
            b'S' if !self.is_copying => {
                self.is_skipping = false;
                self.undo_skipped_parses(cx);
                Request::Sync(self.last_serial)
            }
            // A function call, as for large objects, has no SQL and ends as a `Sync` does.
            b'F' => Request::Sync(self.last_serial),
            b'c' | b'f' if !std::mem::take(&mut self.is_copying) => Request::CopyEnd,
            tag => {
                if tag == b'X' {
                    cx.link.quit();
                }
                return Ok(());
            }
        };
        if self.is_skipping && matches!(request, Request::Parse { .. }) {
            self.skipped_parses.push(request);
        } else if self.is_skipping {
            self.discard(request, cx);
        } else {
            self.requests.push_back((request, cx.charge(0)?));
        }
        Ok(())
    }

    fn run(&mut self, serial: Serial, cx: &mut Context) {
        self.start(serial, cx);
        self.unanswered += 1;
        if let Some(portal) = self.portals.get_mut(&serial) {
            portal.unanswered += 1;
        }
    }

    fn add_portal(&mut self, portal: Portal) -> Serial {
        let serial = self.new_serial();
        if let Some(name) = &portal.name {
            self.portal_names.insert(name.clone(), serial);
        }
        self.portals.insert(serial, portal);
        serial
    }

    /// One that no `Bind` made is a cursor of SQL's own `DECLARE`, or does not exist.
    fn portal_named(&mut self, name: &[u8], cx: &Context) -> Result<Serial> {
        if let Some(&serial) = self.portal_names.get(name) {
            return Ok(serial);
        }
        Ok(self.add_portal(Portal {
            name: Some(name.to_vec()),
            ..Portal::new(cx.charge(2 * name.len())?)
        }))
    }

    fn query(&mut self, text: Bytes, cx: &mut Context) -> Result<Request> {
        self.release_portal(b"", cx);
        let charge = cx.charge(text.kept.len())?;
        let serial = self.add_portal(Portal {
            text: Some(Arc::new(text)),
            ..Portal::new(charge)
        });
        self.run(serial, cx);
        Ok(Request::Query(serial))
    }

    fn parse(&mut self, message: &Message, cx: &mut Context) -> Result<Request> {
        let mut reader = Reader::from(message);
        let name = reader.c_string()?.to_vec();
        let text = read_text(&mut reader, message)?;
        let param_types = unless_cut(read_types(&mut reader), message)?.unwrap_or_default();
        let key = self.new_serial();
        let replaces = self.statement_names.insert(name.clone(), key);
        let statement = Statement {
            charge: cx.charge(2 * name.len() + text.kept.len() + size_of_val(&*param_types))?,
            name,
            text: Arc::new(text),
            param_types,
            fields: None,
            is_announced: false,
        };
        self.statements.insert(key, statement);
        Ok(Request::Parse {
            statement: key,
            replaces,
        })
    }

    fn bind(&mut self, message: &Message, cx: &mut Context) -> Result<Request> {
        let mut reader = Reader::from(message);
        let name = reader.c_string()?;
        let key = self.statement_names.get(reader.c_string()?).copied();
        let statement = key.and_then(|key| self.statements.get(&key));
        let param_formats = read_formats(&mut reader)?;
        let mut params = vec![Value::Unknown; reader.be_u16()?.into()];
        for (index, param) in params.iter_mut().enumerate() {
            let Some(piece) = unless_cut(read_nullable(&mut reader), message)? else {
                cx.report_cut_params();
                break;
            };
            let oid = statement.and_then(|statement| statement.param_types.get(index));
            let (oid, is_binary) = (oid.map_or(0, |&oid| oid), is_binary(&param_formats, index));
            *param = decode_piece(oid, is_binary, piece, cx.value_limit());
        }
        let formats = unless_cut(read_formats(&mut reader), message)?;
        let mut portal = Portal::new(cx.charge_values(&params)?);
        portal.text = statement.map(|statement| statement.text.clone());
        // The text outlives its statement here, so it is paid for again.
        let text_len = portal.text.as_ref().map_or(0, |text| text.kept.len());
        let formats_len = formats.as_ref().map_or(0, Vec::len);
        portal.charge.add(2 * name.len() + text_len + formats_len)?;
        self.release_portal(name, cx);
        Ok(Request::Bind(self.add_portal(Portal {
            name: Some(name.to_vec()),
            statement: key,
            params,
            formats,
            ..portal
        })))
    }

    fn describe(&mut self, mut reader: Reader, cx: &Context) -> Result<Request> {
        let (statement, portal) = match (reader.u8()?, reader.c_string()?) {
            (b'S', name) => (self.statement_names.get(name).copied(), None),
            (b'P', name) => {
                let serial = self.portal_named(name, cx)?;
                let statement = self.portals.get(&serial).and_then(|p| p.statement);
                (statement, Some(serial))
            }
            _ => return Err(MALFORMED),
        };
        Ok(Request::Describe { statement, portal })
    }
}
