//! `detailed`: parameters and results on watched pages.

use super::*;
use crate::support::{ENGINES, address};

#[test]
fn stores_into_a_row_and_into_a_freed_row_are_named() {
    let (program, database) = (calls("stores"), Database::postgresql());
    for engine in ENGINES {
        let run = database
            .offered_to(program.watched(engine, DETAILED))
            .run()
            .succeeded();
        assert_eq!(run.stdout, "Name3 5 1\n");
        let (execution, writes) = (run.only("sql.execute"), run.of_type("write"));
        let cursor = &execution["cursor_id"];
        assert_eq!(
            column(&writes, "sql"),
            json!([
                {"cursor_id": cursor, "row": 2, "column": 1, "name": "name"},
                {"cursor_id": cursor, "row": 0, "column": 0, "name": "n"},
            ])
        );
        assert_eq!(
            column(&writes, "line"),
            json!([program.line("LIVE"), program.line("FREED")])
        );
        assert_eq!(column(&writes, "anomaly"), json!([null, "after_free"]));
        assert_eq!(
            rows_of(&run, execution)[2],
            json!([3, "name3", null, "private"])
        );
        assert_eq!(
            run.of_type("sql.result_row_written")[2]["columns"][1]["address"],
            writes[0]["fault_addr"]
        );

        let page = run.matching("watch.start", "kind", "sql_param");
        assert_eq!(
            address(&page[0]["address"]),
            address(&execution["params_serialized_ptrs"][0])
        );
        assert!(execution["pre_snapshot_checksum"].is_string());
        assert_eq!(
            execution["pre_snapshot_checksum"],
            execution["post_snapshot_checksum"]
        );
    }
}

#[test]
fn redaction_covers_literals_parameters_rows_and_deltas() {
    let run = Database::postgresql().watch(&calls("stores"), &[DETAILED[0], "--redact"]);
    assert_eq!(run.of_type("write").len(), 2);
    for secret in ["private", "name3", "'name'"] {
        assert_nowhere(&run, secret);
    }
}
