//! Go beyond the scenario.

use crate::support::sql::{BASIC, diagnostic_codes, executions};
use crate::support::*;

pub const STATIC: &[&str] = &["CGO_ENABLED=0"];
pub const STRIPPED: &[&str] = &["CGO_ENABLED=0", "-ldflags=-s -w -buildid="];
pub const CGO: &[&str] = &["CGO_ENABLED=1"];
/// It has a loader, and no libc.
pub const RELOCATABLE: &[&str] = &["CGO_ENABLED=0", "-buildmode=pie"];

fn busy_pool(build: &[&str]) -> Program {
    let child = Program::compile_with("launch_counter.c", &["-static"]);
    Program::compile_with("busy_pool.go", build).args([child.path])
}

#[test]
fn a_static_child_of_a_cgo_program_is_followed() {
    let invocation = busy_pool(CGO).launched(&["--quiet", "--watch=counter"]);
    let run = Database::postgresql()
        .offered_to(invocation)
        .run()
        .succeeded();
    assert_eq!(executions(&run, "select $1::int").len(), 200);
    assert_eq!(run.stored_numbers("counter"), [1, 2, 3]);
}

#[test]
fn a_busy_pool_is_logged_query_by_query() {
    // Without shared memory, each read and write stops the program.
    let (usual, stopping) = (&[][..], &[libc::SYS_memfd_create][..]);
    for (build, mode, refused) in [
        (STATIC, "disable", usual),
        (STATIC, "require", usual),
        (STATIC, "require", stopping),
        (CGO, "require", usual),
    ] {
        let program = busy_pool(build);
        let invocation = program
            .launched(&["--quiet", "--watch=main.finished"])
            .refusing(refused);
        let run = Database::postgresql()
            .offered_to(invocation)
            .env("PGSSLMODE", mode)
            .run()
            .succeeded();
        assert_eq!((&*run.stdout, &*run.stderr), ("19900 true 3\n", ""));
        let queries = executions(&run, "select $1::int");
        let mut values: Vec<u64> = (queries.iter())
            .map(|query| {
                query["params"][0]
                    .to_string()
                    .trim_matches('"')
                    .parse()
                    .unwrap()
            })
            .collect();
        values.sort_unstable();
        assert_eq!(values, Vec::from_iter(0..200), "{build:?} {mode}");
        for query in queries {
            let facts = [&query["symbol"], &query["line"], &query["returned_rows"]];
            assert_eq!(
                json!(facts),
                json!(["main.query", program.line("QUERY"), 1])
            );
        }
        assert_eq!(
            executions(&run, "select pg_sleep")[0]["error"]["code"],
            "57014"
        );
        assert_eq!(
            run.matching("write", "line", program.line("FINISH")).len(),
            200
        );
        assert_eq!(run.replay("main::finished"), 200u64.to_le_bytes());
        let long = executions(&run, "select 'long'")[0];
        assert_eq!(
            json!([long["params"][0]["len"], long["returned_rows"]]),
            json!([300_000, 1])
        );
        assert!(!run.matching("sql.close", "lost", true).is_empty());
        let diagnostics = run.of_type("diagnostic");
        assert!(
            diagnostics
                .iter()
                .all(|found| found["code"] == "watch_inexact"),
            "{diagnostics:?}"
        );
    }
}

#[test]
fn without_the_launcher_cgo_is_seen_and_the_rest_is_reported() {
    let preloaded = |build| {
        let program = Program::compile_with("scenario.go", build).args(["postgresql"]);
        Database::postgresql()
            .offered_to(program.preloaded("auto", BASIC))
            .run()
            .succeeded()
    };
    assert_eq!(executions(&preloaded(CGO), "insert").len(), 4);
    assert_eq!(
        diagnostic_codes(&preloaded(RELOCATABLE)),
        json!(["sql_runtime_unseen"])
    );
}

#[test]
fn doctor_names_the_source_of_each_build() {
    for (build, source) in [
        (STATIC, "ptrace"),
        (RELOCATABLE, "ptrace"),
        (CGO, "preload"),
    ] {
        let program = Program::compile_with("scenario.go", build);
        let doctor = Invocation::new(memwatch()).args(["doctor", "--json"]);
        let report: Value =
            serde_json::from_str(&doctor.args([program.path]).run().succeeded().stdout).unwrap();
        assert_eq!(report["program"]["source"], source);
        assert_eq!(report["program"]["sql"][0], "Go's net and crypto/tls");
    }
}

#[test]
fn a_hidden_programs_last_unreadable_bytes_are_reported() {
    let run = Database::postgresql().watch(&Program::compile_with("garbled.go", STATIC), BASIC);
    assert_eq!(diagnostic_codes(&run), json!(["sql_connection_unreadable"]));
}
