//! The closing summary.

use crate::support::*;

#[track_caller]
fn assert_has_line(run: &Outcome, parts: &[&str]) {
    let has_all = |line: &str| parts.iter().all(|part| line.contains(part));
    assert!(
        run.stderr.lines().any(has_all),
        "no line has {parts:?} in:\n{}",
        run.stderr
    );
}

#[test]
fn control_codes_in_names_stay_text() {
    let run = Program::system("true")
        .launched(&["--output", "red\x1b[31m"])
        .run();
    assert_has_line(&run, &[r"red\u{1b}[31m"]);
    assert!(!run.stderr.contains('\x1b'));
}
