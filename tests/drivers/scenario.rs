//! What the scenario must give, whatever the driver: a connection, three inserts in a batch and a commit, a
//! fetch, a delete that is rolled back, and a duplicate key.

use std::ffi::{OsStr, OsString};

use crate::support::sql::*;
use crate::support::{Database, Outcome, Program, Value, json, project_path};

#[derive(Clone, Copy, PartialEq)]
pub enum System {
    Postgresql,
    Mysql,
    Sqlite,
}

impl System {
    /// In events, and in the manual.
    fn names(self) -> (&'static str, &'static str) {
        match self {
            Self::Postgresql => ("postgresql", "PostgreSQL"),
            Self::Mysql => ("mysql", "MySQL"),
            Self::Sqlite => ("sqlite", "SQLite"),
        }
    }
}

pub struct Driver {
    name: &'static str,
    program: Program,
    variables: Vec<(&'static str, OsString)>,
    /// The function that runs the select, where events must name the program's own lines.
    fetcher: Option<&'static str>,
}

/// The executions that do this to the scenario's table. Drivers run others of their own.
fn on_item<'a>(run: &'a Outcome, verb: &str) -> Vec<&'a Value> {
    let mut all = run.of_type("sql.execute");
    all.retain(|execution| {
        let text = text(execution).to_lowercase().replace(['"', '`'], "");
        text.starts_with(verb) && (text.contains("from item") || text.contains("into item"))
    });
    all
}

/// Returns how the values travel.
fn check_params(inserts: &[&Value]) -> &'static str {
    let bound: Vec<_> = inserts
        .iter()
        .flat_map(|insert| insert["params"].as_array().unwrap())
        .collect();
    if bound.is_empty() {
        let texts: String = inserts
            .iter()
            .map(|insert| format!("{}{}", text(insert), insert["query_text_hex"]))
            .collect();
        let texts = texts.to_lowercase();
        assert!(texts.contains("żółw") && texts.contains("null"), "{texts}");
        assert!(
            texts.contains("00ff") || texts.contains("5c30ff"),
            "{texts}"
        );
        return "in the text";
    }
    // Some drivers send numbers as text, or bytes as a string.
    let plain = |value: &&Value| match value {
        Value::Object(_) => value["hex"].as_str().unwrap().to_owned(),
        Value::String(text) => text.trim_start_matches("\\x").to_owned(),
        _ => value
            .as_f64()
            .map_or("null".into(), |number| number.to_string()),
    };
    let values: Vec<_> = bound.iter().map(plain).collect();
    let expected = ["1", "żółw", "00ff", "2", "null", "00ff", "3", "c", "00ff"];
    assert_eq!(values, expected);
    "`params`"
}

/// Returns how the batch shows.
fn check_batch(run: &Outcome, inserts: &[&Value]) -> String {
    let changed = inserts
        .iter()
        .map(|insert| insert["affected_rows"].as_u64().unwrap());
    assert_eq!(changed.sum::<u64>(), 3);
    let batch = &inserts[0]["batch_id"];
    if batch.is_null() {
        return if inserts.len() == 1 {
            "one statement"
        } else {
            "unmarked"
        }
        .into();
    }
    assert_eq!(column(inserts, "batch_id"), json!([batch, batch, batch]));
    let [start, end] = ["sql.batch_start", "sql.batch_end"]
        .map(|kind| run.matching(kind, "batch_id", batch.clone()));
    assert_eq!((start.len(), end.len()), (1, 1));
    format!("`{}`", start[0]["kind"].as_str().unwrap())
}

fn check_ending(run: &Outcome, kind: &str, executions: &[&Value]) {
    let [ending] = run.matching(
        kind,
        "transaction_id",
        executions[0]["transaction_id"].clone(),
    )[..] else {
        panic!("no one {kind} in {:#?}", outline(run));
    };
    assert_eq!(ending["reason"], json!(null));
    let members = ending["event_ids"].as_array().unwrap();
    assert!(
        executions
            .iter()
            .all(|execution| members.contains(&execution["event_id"])),
        "{ending}"
    );
}

/// Returns the first cells of the driver's row in the manual.
fn check_session(run: &Outcome, system: System) -> String {
    let [inserts, select, delete] = ["insert", "select", "delete"].map(|verb| on_item(run, verb));
    let (Some((duplicate, inserts)), [select], [delete]) =
        (inserts.split_last(), &select[..], &delete[..])
    else {
        panic!("{:#?}", outline(run));
    };
    check_ending(run, "sql.commit", inserts);
    check_ending(run, "sql.rollback", &[delete]);
    assert_eq!(
        (&select["returned_rows"], &delete["affected_rows"]),
        (&json!(3), &json!(3))
    );
    let code = &duplicate["error"]["code"];
    assert!(
        [json!("23505"), json!(1062), json!(1555)][system as usize] == *code,
        "{code}"
    );
    let connect = run.matching(
        "sql.connect",
        "connection_id",
        select["connection_id"].clone(),
    )[0];
    assert_eq!(connect["db_system"], system.names().0);
    if system != System::Sqlite {
        assert_eq!(
            (&connect["user"], &connect["server_address"]),
            (&json!("memwatch"), &json!("127.0.0.1"))
        );
    }
    let source = connect["source"].as_str().unwrap();
    format!(
        "`{source}` | {} | {}",
        check_params(inserts),
        check_batch(run, inserts)
    )
}

/// Returns the last cell: what `detailed` adds.
fn check_rows(run: &Outcome) -> String {
    let select = on_item(run, "select")[0];
    let rows = run.matching(
        "sql.result_row_written",
        "cursor_id",
        select["cursor_id"].clone(),
    );
    if rows.is_empty() {
        assert_eq!(diagnostic_codes(run), json!(["sql_result_streamed"]));
        return "counts (it streams)".into();
    }
    let data = blob("00ff");
    assert_eq!(
        rows_of(run, select),
        json!([[1, "żółw", data], [2, null, data], [3, "c", data]])
    );
    let cells: Vec<_> = rows[0]["columns"].as_array().unwrap().iter().collect();
    assert_eq!(column(&cells, "name"), json!(["id", "name", "data"]));
    let mut yields = vec!["rows"];
    if !rows[0]["row_key"].is_null() {
        assert_eq!(
            column(&rows, "row_key"),
            json!([{"id": 1}, {"id": 2}, {"id": 3}])
        );
        yields.push("keys");
    }
    if run.diagnostics("sql_buffers_not_watched").is_empty() {
        assert_eq!(diagnostic_codes(run), json!([]));
        assert!(cells[1]["address"].is_string());
        yields.push("stores");
    }
    yields.join(", ")
}

impl Driver {
    pub fn new(name: &'static str, program: Program) -> Self {
        Self {
            name,
            program,
            variables: Vec::new(),
            fetcher: None,
        }
    }

    pub fn with_callers(mut self, fetcher: &'static str) -> Self {
        self.fetcher = Some(fetcher);
        self
    }

    fn check_callers(&self, run: &Outcome) {
        let Some(fetcher) = self.fetcher else { return };
        let (insert, select) = (on_item(run, "insert")[0], on_item(run, "select")[0]);
        let events = [insert, run.only("sql.commit"), select];
        let lines = ["INSERT", "COMMIT", "SELECT"].map(|marker| self.program.line(marker));
        assert_eq!(column(&events, "line"), json!(lines));
        assert_eq!(select["symbol"], fetcher);
        assert!(
            select["file"].as_str().unwrap().contains("cenario."),
            "{select}"
        );
        assert_eq!(
            run.only("sql.connect")["connection_id"],
            select["connection_id"]
        );
    }

    pub fn env(mut self, name: &'static str, value: impl AsRef<OsStr>) -> Self {
        self.variables.push((name, value.as_ref().into()));
        self
    }

    fn run(&self, system: System, flags: &[&str], has_tls: bool) -> Outcome {
        let mut invocation = self
            .program
            .args([system.names().0])
            .launched(&[&["--quiet"], flags].concat());
        for (name, value) in &self.variables {
            invocation = invocation.env(name, value);
        }
        let database = match system {
            System::Postgresql => Database::postgresql(),
            System::Mysql => Database::mariadb(),
            System::Sqlite => return invocation.run().succeeded(),
        };
        let invocation = match has_tls {
            true => invocation.env("DB_TLS", "1").env("PGSSLMODE", "require"),
            false => invocation.env("PGSSLMODE", "disable"),
        };
        let run = database.offered_to(invocation).run().succeeded();
        assert_eq!((&*run.stdout, &*run.stderr), ("3 rows\n", ""));
        assert_nowhere(&run, &database.server.password);
        run
    }

    pub fn check(&self, system: System) {
        let manual = std::fs::read_to_string(project_path("docs/drivers.md")).unwrap();
        let transports: &[bool] = if system == System::Sqlite {
            &[false]
        } else {
            &[false, true]
        };
        for &has_tls in transports {
            let [basic, detailed] = [BASIC, DETAILED].map(|flags| self.run(system, flags, has_tls));
            let session = check_session(&basic, system);
            self.check_callers(&basic);
            assert_eq!(diagnostic_codes(&basic), json!([]));
            assert_eq!(check_session(&detailed, system), session);
            let row = format!(
                "| {} | {} | {session} | {} |",
                self.name,
                system.names().1,
                check_rows(&detailed)
            );
            assert!(
                manual.lines().any(|line| line == row),
                "docs/drivers.md lacks the row\n{row}"
            );
        }
    }
}
