//! SQLite, from its shell, from Python and from C.

mod buffers;
mod calls;
mod scenario;

use crate::support::{Outcome, Program, Value};

const BASIC: &[&str] = &[];
const DETAILED: &[&str] = &["--sql-tracking=detailed"];

fn compile(source: &str) -> Program {
    Program::compile_with(source, &["-lsqlite3"])
}

/// With a copy of SQLite inside the executable.
fn compile_static(source: &str) -> Program {
    Program::compile_with(source, &["-O2", "-l:libsqlite3.a", "-lm"])
}

/// A run in each mode on each engine, each checked to behave as a run alone does.
fn in_each_mode(program: &Program) -> impl Iterator<Item = Outcome> {
    (program.watched_on_each_engine(BASIC)).chain(program.watched_on_each_engine(DETAILED))
}

fn text(execution: &Value) -> &str {
    execution["query_text"].as_str().unwrap().trim()
}

fn texts(run: &Outcome) -> Vec<&str> {
    run.of_type("sql.execute").into_iter().map(text).collect()
}

/// The executions whose text starts like this.
fn executions<'a>(run: &'a Outcome, start: &str) -> Vec<&'a Value> {
    let mut all = run.of_type("sql.execute");
    all.retain(|execution| text(execution).starts_with(start));
    all
}

/// One field of each event, as a JSON array.
fn column(events: &[&Value], field: &str) -> Value {
    events.iter().map(|event| event[field].clone()).collect()
}
