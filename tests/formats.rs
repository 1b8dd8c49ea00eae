//! Runs that earlier releases stored, in `tests/fixtures`. These files never change.

use crate::support::{Invocation, Outcome, json, memwatch, project_path, scratch_folder};

/// Recovers a copy of the fixture, which leaves a finished run as it is.
fn opened(fixture: &str) -> Outcome {
    let readable = scratch_folder();
    let copy = std::process::Command::new("cp")
        .args(["-r", "--no-preserve=mode"])
        .arg(project_path("tests/fixtures").join(fixture))
        .arg(readable.path().join("run"))
        .status();
    assert!(copy.unwrap().success());
    let script = "cp -r \"$1/run\" memwatch-events && \"$0\" recover";
    Invocation::new("/bin/sh")
        .args(["-c", script])
        .args([&memwatch(), readable.path()])
        .run()
        .succeeded()
}

#[test]
fn format_1_opens_whole_both_finished_and_from_its_ring() {
    for fixture in ["format-1/whole", "format-1/killed"] {
        let run = opened(fixture);
        assert_eq!(run.only("process.start")["format"], 1);
        assert_eq!(run.stored_numbers("config"), [80, 0]);
        assert_eq!(run.replay("config"), [0; 4]);
        assert_eq!(run.writes("heap:main")[0]["anomaly"], "overflow");
        assert_eq!(run.of_type("sql.execute").len(), 5);
        assert_eq!(run.of_type("sql.execute")[2]["affected_rows"], json!(1));
        assert_eq!(run.of_type("process.exit").len(), 1);
    }
}
