//! Sessions as sources would report them, and the events that they must yield.

use serde_json::json;

use crate::sql::DbSystem::{Mysql, Postgresql, Sqlite};
use crate::sql::TransactionStatus::{Failed, Idle, Open};
use crate::sql::*;

struct Session {
    actions: Vec<Action>,
    cursor: CursorKey,
}

fn failure(code: ErrorCode) -> Ending {
    Ending::Failed(SqlError {
        code: Some(code),
        sqlstate: None,
        message: "near 'hunter2'".into(),
    })
}

fn refusal() -> Ending {
    failure(ErrorCode::Text("23505".into()))
}

impl Session {
    fn new(system: DbSystem) -> Self {
        let actions = vec![Action::Connect(Connect::new(system, "test").into())];
        Self { actions, cursor: 0 }
    }

    fn then(mut self, action: Action) -> Self {
        self.actions.push(action);
        self
    }

    fn send(mut self, text: &str, pipelined: bool) -> Self {
        self.cursor += 1;
        let start = Start {
            cursor: self.cursor,
            query: Query::Text(text.into()),
            pipelined,
            ..Start::default()
        };
        self.then(Action::Start(start))
    }

    fn answer(self, cursor: CursorKey, ending: Ending, status: Option<TransactionStatus>) -> Self {
        self.then(Action::Finish(Finish {
            cursor,
            ending,
            status,
            ..Finish::default()
        }))
    }

    /// A result that is not the text's last.
    fn partial(mut self, returned_rows: Option<u64>) -> Self {
        self.cursor += 1;
        let (cursor, next) = (self.cursor - 1, Some(self.cursor));
        self.then(Action::Finish(Finish {
            cursor,
            next,
            returned_rows,
            ..Finish::default()
        }))
    }

    fn last(self, ending: Ending, status: Option<TransactionStatus>) -> Self {
        let cursor = self.cursor;
        self.answer(cursor, ending, status)
    }

    fn run(self, text: &str, status: TransactionStatus) -> Self {
        self.send(text, false).last(Ending::Done, Some(status))
    }

    fn events(self, redact: bool) -> Vec<serde_json::Value> {
        let observe = |action| Observation {
            connection: 1,
            action,
        };
        transcript(self.actions.into_iter().map(observe), redact)
    }

    /// One line for each event after the `sql.connect`.
    fn yields(self, expected: &[&str]) {
        let line = |event: &serde_json::Value| {
            let keys = [
                "type",
                "query_text",
                "transaction_id",
                "batch_id",
                "kind",
                "outcome",
                "reason",
            ];
            let words: Vec<_> = keys.iter().filter_map(|key| event[key].as_str()).collect();
            words.join(" ").replace("sql.execute ", "")
        };
        let lines: Vec<_> = self.events(false)[1..].iter().map(line).collect();
        assert_eq!(lines, expected);
    }
}

#[test]
fn a_commit_lists_its_executions_and_those_that_a_savepoint_undid() {
    let events = Session::new(Sqlite)
        .run("select 0", Idle)
        .run("savepoint outer", Open)
        .run("savepoint \"inner\"", Open)
        .run("delete from t", Open)
        .run("rollback to INNER", Open)
        .run("release outer", Idle)
        .events(false);
    assert_eq!(events[1]["transaction_id"], json!(null));
    assert_eq!(
        events[5]["savepoint"],
        json!({"action": "rollback", "name": "INNER"})
    );
    assert_eq!(events[7]["type"], "sql.commit");
    assert_eq!(events[7]["statement_count"], 5);
    assert_eq!(events[7]["event_ids"], json!(["2", "3", "4", "5", "6"]));
    assert_eq!(events[7]["undone_event_ids"], json!(["4"]));
}

#[test]
fn a_commit_after_a_failure_is_a_rollback() {
    Session::new(Postgresql)
        .run("begin", Open)
        .send("bad", false)
        .last(refusal(), Some(Failed))
        .run("commit and chain", Open)
        .run("commit", Idle)
        .yields(&[
            "begin t1",
            "bad t1",
            "commit and chain t1",
            "sql.rollback t1 commit_failed",
            "commit t2",
            "sql.commit t2",
        ]);
}

#[test]
fn mysql_commits_before_a_definition_and_rolls_back_at_a_deadlock() {
    Session::new(Mysql)
        .run("select 1", Open)
        .run("drop table t", Idle)
        .run("begin", Open)
        .send("delete from u", false)
        .last(failure(ErrorCode::Number(1213)), None)
        .yields(&[
            "select 1 t1",
            "sql.commit t1 implicit",
            "drop table t",
            "begin t2",
            "delete from u t2",
            "sql.rollback t2 error",
        ]);
}

#[test]
fn a_commit_lost_on_the_way_is_uncertain() {
    let events = Session::new(Postgresql)
        .run("begin", Open)
        .send("commit", false)
        .then(Action::Close { lost: true })
        .events(false);
    assert_eq!(events[2]["outcome"], "unfinished");
    assert_eq!(events[3]["reason"], "connection_lost");
    assert_eq!(events[3]["uncertain"], true);
    assert_eq!(events[4]["lost"], true);
}

#[test]
fn a_pipeline_is_a_batch_and_an_implicit_transaction() {
    Session::new(Postgresql)
        .send("a", false)
        .send("b", true)
        .send("c", true)
        .answer(1, Ending::Done, None)
        .answer(2, refusal(), None)
        .answer(3, Ending::Skipped, None)
        .then(Action::Status(Idle))
        .yields(&[
            "sql.batch_start b1 pipeline",
            "a t1 b1",
            "b t1 b1",
            "c t1 b1 skipped",
            "sql.batch_end b1 pipeline",
            "sql.rollback t1 error",
        ]);
}

#[test]
fn results_pair_with_the_statements_of_a_text() {
    Session::new(Mysql)
        .send("select ';'; call p(); bad; never", false)
        .partial(Some(1))
        .partial(Some(2))
        .partial(Some(3))
        .partial(None)
        .last(refusal(), None)
        .yields(&[
            "sql.batch_start b1 script",
            "select ';' b1",
            "call p() b1",
            "bad b1",
            "sql.batch_end b1 script",
        ]);
    Session::new(Postgresql)
        .send("select 1; selec 2", false)
        .last(failure(ErrorCode::Text("42601".into())), Some(Idle))
        .yields(&["select 1; selec 2"]);
}

#[test]
fn a_repeated_change_is_a_batch_and_a_single_one_is_not() {
    Session::new(Sqlite)
        .run("insert into t values (1)", Idle)
        .run("insert into t values (2)", Idle)
        .run("insert into t values (3)", Idle)
        .run("delete from t", Idle)
        .yields(&[
            "sql.batch_start b1 repeated",
            "insert into t values (1) b1",
            "insert into t values (2) b1",
            "insert into t values (3) b1",
            "sql.batch_end b1 repeated",
            "delete from t",
        ]);
}

#[test]
fn a_sqlite_cursor_belongs_to_the_transaction_it_started_in() {
    Session::new(Sqlite)
        .send("select 1", false)
        .run("begin", Open)
        .answer(1, Ending::Abandoned, Some(Open))
        .send("select 2", false)
        .yields(&[
            "begin t1",
            "select 1 abandoned",
            "select 2 t1 unfinished",
            "sql.rollback t1 process_ended",
        ]);
}

#[test]
fn secrets_leave_parameters_rows_and_errors() {
    for (text, redact) in [("set password = ?", false), ("select ?, 'hunter2'", true)] {
        let secret = || Value::text(b"hunter2", PREVIEW_BYTES);
        let events = Session::new(Mysql)
            .then(Action::Prepare {
                statement: 9,
                text: text.into(),
                seen_late: false,
            })
            .then(Action::Start(Start {
                query: Query::Prepared(9),
                params: vec![secret()],
                ..Start::default()
            }))
            .then(Action::Row {
                cursor: 0,
                row: 0,
                cells: vec![Cell {
                    value: secret(),
                    ..Cell::default()
                }],
            })
            .last(refusal(), None)
            .events(redact);
        assert_eq!(events[3]["error"]["code"], "23505");
        assert!(!json!(events).to_string().contains("hunter2"));
    }
}

#[test]
fn any_order_of_observations_gives_each_start_one_execution() {
    let texts = [
        "begin",
        "commit",
        "rollback to a",
        "savepoint a",
        "insert 1",
        "drop t",
        "call p()",
    ];
    for seed in 0..500 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut session = Session::new([Postgresql, Mysql, Sqlite][random.usize(..3)]);
        for _ in 0..40 {
            let status = [None, Some(Idle), Some(Open), Some(Failed)][random.usize(..4)];
            let cursor = random.u64(session.cursor.saturating_sub(2)..=session.cursor);
            session = match random.u8(..10) {
                0..4 => session.send(texts[random.usize(..texts.len())], random.bool()),
                4..7 => session.answer(cursor, Ending::Done, status),
                7 => session.answer(cursor, refusal(), status),
                8 => session.then(Action::BatchStart(BatchKind::Bulk)),
                _ => session.then(Action::BatchEnd),
            };
        }
        let started = session.cursor as usize;
        let events = session.events(false);
        let count = |kind: &str| events.iter().filter(|event| event["type"] == kind).count();
        assert_eq!(count("sql.execute"), started, "seed {seed}");
        assert_eq!(
            count("sql.batch_start"),
            count("sql.batch_end"),
            "seed {seed}"
        );
    }
}
