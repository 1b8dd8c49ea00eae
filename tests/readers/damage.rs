//! Logs that were compressed, edited or cut.

use super::*;

/// Runs a reader on what `filter` makes of the run's log.
fn read_through(run: &Outcome, filter: &str, name: &str, command: &str) -> Outcome {
    let script = format!("({filter}) < \"$1\" > {name} && exec \"$0\" {command} {name}");
    Invocation::new("/bin/sh")
        .args(["-c", &script])
        .args([&memwatch(), &run.logs()[0]])
        .run()
}

#[test]
fn harmless_changes_of_form_read_the_same() {
    let run = shop_run();
    let original = &answer(&run, &["report"])[0];
    for (filter, name) in [
        (r"sed 's/$/\r/'", "a.jsonl"),
        (r"printf '\357\273\277'; cat", "a.jsonl"),
        ("sed G", "a.jsonl"),
        ("head -c -1", "a.jsonl"),
        ("jq -cS .", "a.jsonl"),
        ("gzip", "a.jsonl.gz"),
        ("zstd", "a.jsonl.zst"),
        ("gzip", "misnamed"),
    ] {
        let report = &json_lines(&read_through(&run, filter, name, "report --json").succeeded())[0];
        for part in ["by_type", "findings", "variables"] {
            assert_eq!(report[part], original[part], "{filter}");
        }
        read_through(&run, filter, name, "verify").succeeded();
    }
}

#[test]
fn unknown_types_are_counted() {
    let filter = r#"sed '2i {"type":"novelty","name":[1]}'"#;
    let outcome = read_through(&shop_run(), filter, "a.jsonl", "report --json").succeeded();
    assert_eq!(json_lines(&outcome)[0]["unseen"]["unknown_events"], 1);
}

#[test]
fn damage_is_named_by_file_and_line_and_the_rest_is_read() {
    let run = shop_run();
    let lines = run.events().len();
    for (filter, line) in [("head -c -9", lines), ("sed '3s/^/?/'", 3)] {
        let outcome = read_through(&run, filter, "a.jsonl", "report --json");
        assert!(
            outcome.stderr.contains(&format!("a.jsonl:{line}:")),
            "{}",
            outcome.stderr
        );
        assert_eq!(json_lines(&outcome)[0]["events"], lines - 1);
        assert_eq!(read_through(&run, filter, "a.jsonl", "verify").status, 1);
    }
    let cut = read_through(&run, "gzip | head -c -99", "a.jsonl.gz", "verify");
    assert!(cut.status == 1 && cut.stdout.contains("a.jsonl.gz"));
}

#[test]
fn verify_names_the_write_after_a_missing_one() {
    let run = shop_run();
    assert_eq!(answer(&run, &["verify"])[0]["complete"], true);
    let writes = run.writes("shop");
    let filter = format!("grep -vF '\"event_id\":{}'", writes[9]["event_id"]);
    let outcome = read_through(&run, &filter, "a.jsonl", "verify --json");
    assert_eq!(outcome.status, 1);
    let problems = json_lines(&outcome)[0]["problems"].to_string();
    assert!(
        problems.contains(&writes[10]["event_id"].to_string()),
        "{problems}"
    );
}

#[test]
fn what_is_no_run_is_refused_by_name() {
    for path in ["missing", ".", "/bin/sh"] {
        let outcome = Invocation::new(memwatch()).args(["report", path]).run();
        assert!(
            outcome.status > 1 && outcome.stderr.contains(path),
            "{}",
            outcome.stderr
        );
    }
}
