//! libpq, from C and from PostgreSQL's own programs.

mod buffers;
mod calls;
mod pgbench;

use crate::support::sql::*;
use crate::support::{Database, Outcome, Program, json};

fn calls(case: &str) -> Program {
    Program::compile_with("pg_calls.c", &["-lpq"]).args([case])
}

/// A run in `basic` and one in `detailed`, each on a database of its own.
fn in_each_mode(case: &str) -> [Outcome; 2] {
    [BASIC, DETAILED].map(|flags| Database::postgresql().watch(&calls(case), flags))
}
