//! The exports, as the libraries of their formats read them.

use super::*;

fn check(run: &Outcome, args: &[&str]) -> Value {
    let packages = staged_folder(&project_path("target/readers/python"));
    let python = Program::script("python3", "read_export.py")
        .args(args)
        .alone();
    json_lines(
        &python
            .env("PYTHONPATH", packages)
            .in_folder(run.folder())
            .run()
            .succeeded(),
    )
    .remove(0)
}

#[test]
fn perfetto_and_opentelemetry_parse_the_exports() {
    let run = shop_run();
    let statements = run.of_type("sql.execute").len();
    reader(&run, &["export", "--format=perfetto", "-o", "trace"])
        .run()
        .succeeded();
    let trace = check(&run, &["perfetto", "trace"]);
    assert_eq!(trace["begins"], trace["ends"]);
    assert!(trace["begins"].as_u64().unwrap() >= statements as u64);
    assert!(trace["instants"].as_u64().unwrap() >= 42);

    reader(&run, &["export", "--format=otlp", "-o", "spans"])
        .run()
        .succeeded();
    let spans = check(&run, &["otlp", "spans"]);
    assert_eq!(
        spans,
        json!({"statements": statements, "failed": 1, "systems": ["sqlite"], "has_literals": false})
    );
}

#[test]
fn the_manuals_duckdb_query_sums_up_many_runs() {
    let run = shop_run();
    reader(&run, &["rerun"]).run().succeeded();
    let manual = std::fs::read_to_string(project_path("docs/reading.md")).unwrap();
    let query = manual
        .split("```sql")
        .nth(1)
        .and_then(|rest| rest.split("```").next());
    let rows = check(&run, &["duckdb", query.unwrap()]);
    let inserts = rows
        .as_array()
        .unwrap()
        .iter()
        .find(|row| row["failures"] == 2)
        .unwrap();
    assert_eq!(
        json!([inserts["runs"], inserts["executions"]]),
        json!([2, 14])
    );
}

#[test]
fn a_file_that_cannot_be_written_is_named_with_the_cause() {
    let args = ["export", "--format=otlp", "-o", "missing/spans"];
    let said = reader(&shop_run(), &args).run().stderr;
    assert!(
        said.contains("cannot write missing/spans: No such file"),
        "{said}"
    );
}
