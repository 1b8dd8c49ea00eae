//! One session gives the same events whichever way it reaches SQLite.

use super::*;
use crate::support::json;

const STATEMENTS: [&str; 11] = [
    "create table item(id integer primary key, name text, data blob)",
    "BEGIN",
    "insert into item values (?, ?, ?)",
    "insert into item values (?, ?, ?)",
    "insert into item values (?, ?, ?)",
    "COMMIT",
    "select id, name, data from item",
    "BEGIN",
    "delete from item",
    "ROLLBACK",
    "insert into item(id) values (1)",
];

fn check_session(run: &Outcome, is_detailed: bool) {
    assert_eq!(texts(run), STATEMENTS);
    let all = run.of_type("sql.execute");
    let blob = json!({"type": "blob", "hex": "00ff", "len": 2});
    let rows = json!([[1, "żółw", blob], [2, null, blob], [3, "c", blob]]);
    assert_eq!(column(&all[2..5], "params"), rows);
    assert_eq!(
        column(&all, "affected_rows"),
        json!([null, null, 1, 1, 1, null, null, null, 3, null, null])
    );
    assert_eq!(all[6]["returned_rows"], 3);
    assert_eq!(all[6]["transaction_id"], json!(null));
    assert_eq!(
        all[10]["error"],
        json!({"code": 1555, "message": "UNIQUE constraint failed: item.id"})
    );

    let batch = &run.only("sql.batch_start")["batch_id"];
    assert_eq!(
        run.matching("sql.execute", "batch_id", batch.clone()),
        all[2..5]
    );
    assert_eq!(&run.only("sql.batch_end")["batch_id"], batch);
    assert_eq!(
        run.only("sql.commit")["event_ids"],
        column(&all[1..6], "event_id")
    );
    assert_eq!(
        run.only("sql.rollback")["event_ids"],
        column(&all[7..10], "event_id")
    );
    assert_eq!(run.only("sql.connect")["database"], ":memory:");
    assert_eq!(
        run.only("sql.close")["connection_id"],
        all[0]["connection_id"]
    );
    assert_eq!(run.of_type("diagnostic"), [&Value::Null; 0]);

    let fetched = run.of_type("sql.result_row_written");
    assert_eq!(fetched.len(), if is_detailed { 3 } else { 0 });
    for (index, row) in fetched.iter().enumerate() {
        let cells: Vec<_> = row["columns"].as_array().unwrap().iter().collect();
        assert_eq!(column(&cells, "value"), rows[index]);
        assert_eq!(column(&cells, "name"), json!(["id", "name", "data"]));
        assert_eq!(row["row_key"], json!({"id": index + 1}));
        assert_eq!(row["cursor_id"], all[6]["cursor_id"]);
    }
}

fn check_every_way(program: &Program) -> Vec<Outcome> {
    let mut runs = Vec::new();
    for flags in [BASIC, DETAILED] {
        let checked = |run: &Outcome| check_session(run, flags == DETAILED);
        runs.extend(program.watched_every_way(flags).inspect(checked));
    }
    runs
}

#[test]
fn from_c_with_the_calling_lines() {
    let program = compile("sqlite_scenario.c");
    for run in check_every_way(&program) {
        for (start, marker) in [("insert", "INSERT"), ("COMMIT", "COMMIT")] {
            let execution = executions(&run, start)[0];
            assert_eq!(execution["line"], program.line(marker));
            assert_eq!(execution["symbol"], "main");
        }
    }
}

#[test]
fn from_a_static_copy() {
    check_every_way(&compile_static("sqlite_scenario.c"));
}

#[test]
fn from_python() {
    check_every_way(&Program::script("python3", "sqlite_scenario.py"));
}

#[test]
fn the_shell_gives_each_statement_once() {
    let script = "create table t(a); begin; insert into t values (1), (2); commit;";
    let shell = Program::system("sqlite3").args(["shop.db", script, "select * from t"]);
    for run in in_each_mode(&shell) {
        let all = run.of_type("sql.execute");
        assert_eq!(texts(&run)[..4].join(" "), script);
        assert_eq!(column(&all[4..], "returned_rows"), json!([2]));
        assert_eq!(run.only("sql.commit")["statement_count"], 3);
        assert_eq!(run.only("sql.batch_end")["statement_count"], 4);
        assert!(
            run.only("sql.connect")["database"]
                .as_str()
                .unwrap()
                .ends_with("/shop.db")
        );
    }
}

#[test]
fn the_shell_gives_its_parameters_and_rows() {
    let shell =
        Program::system("sqlite3").args([":memory:", ".param set :a ann", "select :a as name"]);
    for run in shell.watched_on_each_engine(DETAILED) {
        let select = executions(&run, "select :a");
        assert_eq!(column(&select, "params"), json!([["ann"]]));
        let rows = run.matching(
            "sql.result_row_written",
            "cursor_id",
            select[0]["cursor_id"].clone(),
        );
        assert_eq!(rows[0]["columns"][0]["value"], "ann");
    }
}

#[test]
fn tracking_can_be_turned_off() {
    for run in compile("sqlite_scenario.c").watched_on_each_engine(&["--sql-tracking=none"]) {
        assert_eq!(texts(&run), [""; 0]);
    }
}
