//! Process trees: children, orphans and daemons, and what is left when the launcher is killed.

use std::fs;

use crate::support::*;

#[test]
fn each_child_has_its_own_log_in_the_one_run() {
    let counter = Program::compile("launch_counter.c");
    let tree = Program::shell("$0; cd / && $0 5; echo $?").args([&counter.path]);
    for run in tree.watched_on_each_engine(&["--watch", "counter"]) {
        assert_eq!(run.stored_numbers("counter"), [1, 2, 3, 1, 2, 3]);
        assert_eq!(run.logs().len(), 3);
        assert_eq!(run.matching("process.exit", "code", 5).len(), 1);
    }
}

#[test]
fn an_orphan_is_adopted_and_its_death_is_logged() {
    let script = "orphan=$(sh -c 'echo $$; exec >&-; until [ -e go ]; do :; done; kill -9 $$' &)
                  touch go; while [ -e /proc/$orphan ]; do :; done";
    let run = Program::shell(script).launched(&[]).run().succeeded();
    assert_eq!(
        run.matching("process.exit", "signal", libc::SIGKILL).len(),
        1
    );
}

#[test]
fn a_daemon_neither_holds_up_the_launcher_nor_loses_its_writes() {
    // Its first write comes before the launcher's end, soon after it, and after the next collector's.
    for delay in ["0", "400", "1500"] {
        leave_a_daemon(delay);
    }
}

fn leave_a_daemon(delay: &str) {
    // `cat` ends only when nothing holds the launcher's stdout or stderr any more.
    let script = "\"$0\" --watch counter --stack-depth 0 -- \"$1\" $2 2>&1 | cat";
    let daemon = Program::compile("launch_daemon.c");
    let run = Program::shell(script)
        .args([launcher(), daemon.path])
        .args([delay])
        .alone()
        .run();
    assert!(
        run.stdout.contains("descendants are still running"),
        "{}",
        run.stdout
    );
    fs::write(run.folder().join("stop"), "").unwrap();
    wait_until("the detached collector is done", || {
        run.folder().join("count").exists() && !run.run_folder().join(".live").exists()
    });
    let count = fs::read_to_string(run.folder().join("count")).unwrap();
    let logged: u64 = run
        .replay_all()
        .iter()
        .map(|variable| variable.writes)
        .sum();
    assert_eq!(logged.to_string(), count);
}

#[test]
fn the_program_outlives_a_killed_launcher_and_recover_logs_the_rest() {
    let counter = Program::compile("launch_counter.c");
    let script =
        "kill -9 $PPID; while grep -qs 'State:.[^Z]' /proc/$PPID/status; do :; done; exec $0 -9";
    let run = Program::shell(script)
        .args([&counter.path])
        .launched(&["--watch", "counter"])
        .run();
    assert_eq!(run.status, 128 + libc::SIGKILL);
    let recover = || {
        Invocation::new(memwatch())
            .args(["recover"])
            .in_folder(run.folder())
            .run()
            .succeeded()
    };
    wait_until("nothing is left to recover", || {
        recover().stderr.starts_with("memwatch: nothing to recover")
    });
    assert_eq!(run.stored_numbers("counter"), [1, 2, 3]);
}

#[test]
fn recover_names_a_folder_that_holds_no_run() {
    let run = Invocation::new(memwatch())
        .args(["recover", "/usr/lib"])
        .run();
    assert_eq!(run.status, 125);
    assert_eq!(
        run.stderr,
        "memwatch: cannot recover \"/usr/lib\": it holds no run\n"
    );
}
