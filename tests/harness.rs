//! The harness's own promises, on which the other tests lean.

use crate::support::*;

#[test]
fn programs_never_run_as_root() {
    let run = Program::shell("touch file && id -u")
        .alone()
        .run()
        .succeeded();
    assert_ne!(run.stdout, "0\n");
}

#[test]
#[should_panic(expected = "timed out")]
fn a_hang_fails_the_test() {
    Program::shell("sleep 600").alone().timeout(1).run();
}

#[test]
fn a_compiled_program_gives_its_output_status_and_lines() {
    let program = Program::compile("launch_counter.c").args(["7"]);
    let run = program.alone().run();
    assert_eq!((run.status, run.stdout.as_str()), (7, "3\n"));
    assert_eq!(program.line("INCREMENT"), 9);
}
