//! Whether a JDBC connection has a transaction. Its driver begins one without being told to.

use super::{Meaning, Outcome, Report, State, Tag};
use crate::sql::TransactionStatus::{self, Idle, Open};
use crate::sql::statement::Verb;
use crate::sql::{
    Action, Bytes, ConnectionKey, CursorKey, DbSystem, Ending, ErrorCode, Query, Start,
};

/// MySQL rolls the whole transaction back.
const DEADLOCK: ErrorCode = ErrorCode::Number(1213);

pub(super) struct Connection {
    pub key: ConnectionKey,
    pub system: DbSystem,
    pub status: TransactionStatus,
    /// The `commit` or its kin that is under way.
    control: Option<(CursorKey, Meaning)>,
}

impl Connection {
    pub fn new(key: ConnectionKey, system: DbSystem) -> Self {
        Self {
            key,
            system,
            status: Idle,
            control: None,
        }
    }

    fn ends_transaction(&self, verb: &Verb) -> bool {
        matches!(
            verb,
            Verb::Commit { chain: false } | Verb::Rollback { chain: false }
        ) || self.system == DbSystem::Mysql && *verb == Verb::Definition
    }

    pub fn before(&mut self, verb: &Verb, is_manual: bool, out: &mut impl Report) {
        if is_manual && self.status == Idle && !self.ends_transaction(verb) {
            self.status = Open;
            out.report(self.key, Action::Status(Open));
        }
    }

    pub fn after(&mut self, verb: &Verb, ending: &Ending, told: Option<TransactionStatus>) {
        self.status = told.unwrap_or(match ending {
            Ending::Failed(error) if error.code == Some(DEADLOCK) => Idle,
            Ending::Done if *verb == Verb::Begin => Open,
            Ending::Done if self.ends_transaction(verb) => Idle,
            _ => self.status,
        });
    }
}

/// The statement that a call on a savepoint stands for.
pub fn savepoint_text(system: DbSystem, verb: &str, name: &str) -> String {
    let quote = if system == DbSystem::Mysql { "`" } else { "\"" };
    match name
        .chars()
        .all(|letter| letter.is_alphanumeric() || letter == '_')
    {
        true => format!("{verb} {name}"),
        false => format!(
            "{verb} {quote}{}{quote}",
            name.replace(quote, &quote.repeat(2))
        ),
    }
}

impl State {
    pub fn has_transaction(&self, tag: Tag) -> bool {
        (self.connections.get(&tag)).is_some_and(|connection| connection.status != Idle)
    }

    /// For a call on a connection that does not commit by itself, as the statement that it stands for.
    pub fn start_control(&mut self, tag: Tag, text: &str, out: &mut impl Report) {
        let Some(connection) = self.connections.get_mut(&tag) else {
            return;
        };
        let (text, cursor) = (Bytes::from(text), out.next_cursor());
        let meaning = Meaning::of(connection.system, &text);
        connection.before(&meaning.verb, true, out);
        connection.control = Some((cursor, meaning));
        let start = Start {
            cursor,
            query: Query::Text(text),
            ..Start::default()
        };
        out.report(tag, Action::Start(start));
    }

    pub fn finish_control(
        &mut self,
        tag: Tag,
        outcome: Outcome,
        status: Option<TransactionStatus>,
        out: &mut impl Report,
    ) {
        if let Some(connection) = self.connections.get_mut(&tag)
            && let Some((cursor, meaning)) = connection.control.take()
        {
            connection.finish(cursor, &meaning, outcome.of_entry(0), status, out);
        }
    }
}
