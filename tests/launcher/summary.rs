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
fn it_tells_who_wrote_how_often_and_the_last_change() {
    let program = Program::compile("launch_counter.c");
    let run = program
        .launched(&["--watch", "counter,countr"])
        .run()
        .succeeded();
    let place = format!("launch_counter.c:{}", program.line("INCREMENT"));
    assert_has_line(&run, &["counter: 3 writes"]);
    assert_has_line(&run, &["3×", "bump", &place]);
    assert_has_line(&run, &["counter  2 → 3  bump", &place, "thread"]);
    assert_has_line(
        &run,
        &["nothing matched --watch countr", "nearest: counter"],
    );
    assert_has_line(
        &run,
        &[&format!(
            "{} events in memwatch-events/",
            run.events().len()
        )],
    );
}

#[test]
fn after_a_crash_it_lists_the_last_writes() {
    let program = Program::compile("launch_counter.c").args(["-11"]);
    let run = program.launched(&["--watch", "counter"]).run();
    assert_has_line(&run, &["killed by SIGSEGV", "last writes"]);
    assert_has_line(&run, &["counter  1 → 2  bump"]);
}

#[test]
fn control_codes_in_names_stay_text() {
    let run = Program::system("true")
        .launched(&["--output", "red\x1b[31m"])
        .run();
    assert_has_line(&run, &[r"red\u{1b}[31m"]);
    assert!(!run.stderr.contains('\x1b'));
}
