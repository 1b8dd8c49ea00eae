//! `detailed`: parameters and results on watched pages.

use super::*;
use crate::support::ENGINES;

#[test]
fn stores_into_rows_bound_buffers_and_parameters_are_named() {
    let (program, database) = (calls("stores"), Database::mariadb());
    for engine in ENGINES {
        let run = database
            .offered_to(program.watched(engine, DETAILED))
            .run()
            .succeeded();
        assert_eq!(run.stdout, "Other 0 5 1\n2 Other\n");
        let (all, writes) = (run.of_type("sql.execute"), run.of_type("write"));
        let cursors = column(&all, "cursor_id");
        assert_eq!(
            column(&writes, "sql"),
            json!([
                {"cursor_id": cursors[0], "row": 1, "column": 2, "name": "name"},
                {"cursor_id": cursors[0], "row": 0, "column": 0, "name": "1"},
                {"cursor_id": cursors[1], "param": 1},
                {"cursor_id": cursors[1], "row": 0, "column": 0, "name": "n"},
                {"cursor_id": cursors[1], "row": 1, "column": 1, "name": "name"},
                {"cursor_id": cursors[2], "param": 1},
            ])
        );
        let lines = ["LIVE", "FREED", "PARAM", "NUMBER", "BOUND", "NEXT"]
            .map(|marker| program.line(marker));
        assert_eq!(column(&writes, "line"), json!(lines));
        assert_eq!(column(&writes[..2], "anomaly"), json!([null, "after_free"]));
        assert_eq!(
            rows_of(&run, all[0]),
            json!([[1, null, "private"], [2, "", "other"]])
        );
        assert_eq!(rows_of(&run, all[1]), json!([[1, "privatE"], [2, "other"]]));
        assert_eq!(
            column(&all[1..], "params"),
            json!([["privatE"], ["PrivatE"]])
        );
        assert_eq!(diagnostic_codes(&run), json!([]));
    }
}

#[test]
fn redaction_covers_literals_parameters_rows_and_deltas() {
    let run = Database::mariadb().watch(&calls("stores"), &[DETAILED[0], "--redact"]);
    assert_eq!(run.of_type("write").len(), 6);
    for secret in ["rivat", "other"] {
        assert_nowhere(&run, secret);
    }
}
