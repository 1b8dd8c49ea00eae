//! Takes the secrets out of observations, before they reach a ring and so the disk.

use rustc_hash::{FxHashMap, FxHashSet};

use super::secrets::{scrub_text, string_holds_password};
use super::{
    Action, Bytes, Connect, ConnectionKey, CursorKey, DbSystem, Ending, Query, SqlError, Start,
    StatementKey, Value,
};

/// Servers quote values in their messages in too many ways to pick them out.
const HIDDEN_MESSAGE: &str = "(redacted)";

struct Connection {
    system: DbSystem,
    password_statements: FxHashSet<StatementKey>,
    password_cursors: FxHashSet<CursorKey>,
}

/// It must see all of a connection's observations, in order.
pub struct Scrubber {
    redact: bool,
    /// Values may have to go: everywhere, or because some statement has set a password.
    is_wary: bool,
    connections: FxHashMap<ConnectionKey, Connection>,
}

/// Returns whether the statement has to do with a password.
fn clean_text(system: DbSystem, text: &mut Bytes, redact: bool) -> bool {
    let scrubbed = scrub_text(system, &text.kept, redact);
    if let Some(kept) = scrubbed.text {
        text.len = kept.len() as u64 + u64::from(text.is_truncated());
        text.kept = kept;
    }
    scrubbed.has_password
}

fn hide_message(error: &mut SqlError) {
    HIDDEN_MESSAGE.clone_into(&mut error.message);
}

/// A connection string that is given in the place of a name comes back in the server's error, too.
fn clean_connect(connect: &mut Connect) {
    let is_secret = |text: &mut String| string_holds_password(text.as_bytes());
    let names = [
        &mut connect.database,
        &mut connect.user,
        &mut connect.server_address,
    ];
    let hidden = names
        .into_iter()
        .filter_map(|name| name.take_if(is_secret))
        .count();
    if let Some(error) = connect.error.as_mut().filter(|_| hidden > 0) {
        hide_message(error);
    }
}

impl Scrubber {
    pub fn new(redact: bool) -> Self {
        Self {
            redact,
            is_wary: redact,
            connections: FxHashMap::default(),
        }
    }

    #[inline]
    pub fn scrub(&mut self, key: ConnectionKey, action: &mut Action) {
        let has_no_text = matches!(
            action,
            Action::Finish(_)
                | Action::Start(Start {
                    query: Query::Prepared(_),
                    ..
                })
        );
        if self.is_wary || !has_no_text {
            self.look_into(key, action);
        }
    }

    fn look_into(&mut self, key: ConnectionKey, action: &mut Action) {
        match action {
            Action::Connect(connect) => {
                clean_connect(connect);
                if connect.error.is_none() {
                    self.connections
                        .insert(key, Connection::new(connect.system));
                }
            }
            Action::Close { .. } => drop(self.connections.remove(&key)),
            _ => match self.connections.get_mut(&key) {
                Some(connection) => {
                    connection.scrub(action, self.redact);
                    self.is_wary |= !(connection.password_statements.is_empty()
                        && connection.password_cursors.is_empty());
                }
                // Without the dialect nothing in it can be shown to be harmless.
                None => {
                    Connection::new(DbSystem::Mysql).scrub(action, true);
                    self.is_wary = true;
                }
            },
        }
    }
}

impl Connection {
    fn new(system: DbSystem) -> Self {
        Self {
            system,
            password_statements: FxHashSet::default(),
            password_cursors: FxHashSet::default(),
        }
    }

    fn scrub(&mut self, action: &mut Action, redact: bool) {
        match action {
            Action::Prepare {
                statement, text, ..
            } => {
                match clean_text(self.system, text, redact) {
                    true => self.password_statements.insert(*statement),
                    false => self.password_statements.remove(statement),
                };
            }
            Action::PrepareFailed { text, error, .. } => {
                let has_password = clean_text(self.system, text, redact);
                if has_password || redact {
                    hide_message(error);
                }
            }
            Action::Forget { statement } => drop(self.password_statements.remove(statement)),
            Action::Start(start) => {
                let has_password = match &mut start.query {
                    Query::Text(text) => clean_text(self.system, text, redact),
                    Query::Prepared(statement) => self.password_statements.contains(statement),
                    Query::Unknown => false,
                };
                if has_password {
                    self.password_cursors.insert(start.cursor);
                }
                if has_password || redact {
                    start.params.fill(Value::Redacted);
                    if let Some(buffers) = &mut start.buffers {
                        buffers.checksum = 0;
                    }
                }
            }
            // A column without a name is called by its expression.
            Action::Columns { cursor, columns } => {
                let redact = redact || self.password_cursors.contains(cursor);
                for column in columns {
                    if let Some(name) = scrub_text(self.system, column.name.as_bytes(), redact).text
                    {
                        column.name = String::from_utf8_lossy(&name).into_owned();
                    }
                }
            }
            Action::Row { cursor, cells, .. }
                if redact || self.password_cursors.contains(cursor) =>
            {
                for cell in cells {
                    cell.value = Value::Redacted;
                }
            }
            Action::Finish(finish) => {
                let has_password = !self.password_cursors.is_empty()
                    && self.password_cursors.remove(&finish.cursor);
                if has_password {
                    self.password_cursors.extend(finish.next);
                    // Stored rows may be fetched after the end.
                    self.password_cursors
                        .extend(finish.returned_rows.map(|_| finish.cursor));
                }
                if has_password || redact {
                    // The checksum of a short value is as good as the value.
                    finish.params_checksum = None;
                    if let Ending::Failed(error) = &mut finish.ending {
                        hide_message(error);
                    }
                }
            }
            _ => {}
        }
    }
}
