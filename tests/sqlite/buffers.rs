//! Stores into parameters and rows, and what `--redact` leaves of them.

use std::fs;

use super::*;
use crate::support::{ENGINES, json};

#[test]
fn a_store_is_named_by_its_parameter_or_cell() {
    let program = compile("sqlite_buffers.c");
    for run in program.watched_every_way(DETAILED) {
        let join = executions(&run, "select ?")[0];
        let cursor = |start| &executions(&run, start)[0]["cursor_id"];
        let param = |n: u32| json!({"cursor_id": join["cursor_id"], "param": n});
        let cell = |start, row: u32, column: u32| json!({"cursor_id": cursor(start), "row": row, "column": column, "name": "name"});
        let expected = [
            ("GLOBAL", param(1), None),
            ("HEAP", param(2), None),
            ("LOCAL", param(3), None),
            ("STALE", cell("select id", 0, 1), Some("after_free")),
            ("CURRENT", cell("select id", 1, 1), None),
            ("CALLBACK", cell("select name", 0, 0), None),
        ]
        .map(|(marker, sql, anomaly)| json!([program.line(marker), sql, anomaly]));
        let writes = run.of_type("write").into_iter();
        let seen: Vec<_> = writes
            .map(|w| json!([w["line"], w["sql"], w["anomaly"]]))
            .collect();
        assert_eq!(seen, expected);

        assert_eq!(join["params"], json!(["Global", "Heap", "Local", "copied"]));
        assert_ne!(
            join["pre_snapshot_checksum"],
            join["post_snapshot_checksum"]
        );
        let pointers = join["params_serialized_ptrs"].as_array().unwrap();
        assert_eq!(pointers[0], run.of_type("write")[0]["fault_addr"]);
        assert!(pointers[3].as_str().unwrap().ends_with("000"));
    }
}

#[test]
fn basic_watches_nothing_and_logs_the_values_that_sqlite_used() {
    for run in compile("sqlite_buffers.c").watched_on_each_engine(BASIC) {
        assert_eq!(run.of_type("watch.start").len(), 0);
        let params = &executions(&run, "select ?")[0]["params"];
        assert_eq!(*params, json!(["Global", "Heap", "Local", "copied"]));
    }
}

#[test]
fn past_the_limits_rows_are_only_counted() {
    let many = "with recursive n(i) as (values (1) union all select i + 1 from n limit 10005) select null from n";
    let large = "select zeroblob(2000000)";
    let run = Program::system("sqlite3").args([":memory:", many, large]);
    let run = run.watched(ENGINES[0], DETAILED).run().succeeded();
    assert_eq!(
        column(&run.of_type("sql.execute"), "returned_rows"),
        json!([10_005, 1])
    );
    assert_eq!(run.of_type("sql.result_row_written").len(), 10_000);
    assert_eq!(run.diagnostics("sql_result_too_large").len(), 1);
}

/// Whether any file of the run, leftover rings included, holds the text as it is or in hex.
fn leaks(run: &Outcome, secret: &str) -> bool {
    let hex: String = secret.bytes().map(|byte| format!("{byte:02x}")).collect();
    let mut paths = vec![run.run_folder().join(".")];
    while let Some(path) = paths.pop() {
        if let Ok(entries) = fs::read_dir(&path) {
            paths.extend(entries.map(|entry| entry.unwrap().path()));
            continue;
        }
        let bytes = fs::read(path).unwrap();
        let holds = |text: &str| memchr::memmem::find(&bytes, text.as_bytes()).is_some();
        if holds(secret) || holds(&hex) {
            return true;
        }
    }
    false
}

#[test]
fn secrets_reach_neither_the_log_nor_a_leftover_ring() {
    let program = compile("sqlite_secrets.c");
    for run in program.watched_every_way(DETAILED) {
        assert!(leaks(&run, "hunter2") && !leaks(&run, "opensesame"));
    }
    let flags = &[DETAILED, &["--redact"]].concat();
    for run in program.watched_every_way(flags) {
        assert!(!leaks(&run, "hunter2") && !leaks(&run, "opensesame"));
    }
    let run = program.watched(ENGINES[0], flags).run();
    assert_eq!(texts(&run).last(), Some(&"select ?, ?, ?"));
    assert!(
        run.of_type("write")
            .iter()
            .any(|write| write["sql"]["param"] == 1)
    );
}

#[test]
fn the_demo_finds_its_guilty_line() {
    let program = compile("../../examples/demo/shop.c");
    for run in program.watched_on_each_engine(DETAILED) {
        assert!(run.stdout.contains("0aple Dental"));
        assert_eq!(run.only("write")["symbol"], "apply_coupon");
        assert_eq!(run.only("write")["sql"]["param"], 1);
    }
}
