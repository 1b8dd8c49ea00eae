//! What a container's default profile leaves us.

use crate::support::{Program, library, scratch_folder};

const REFUSED: &[libc::c_long] = &[
    libc::SYS_userfaultfd,
    libc::SYS_perf_event_open,
    libc::SYS_io_uring_setup,
];

#[test]
fn the_environment_alone_is_enough_in_a_read_only_folder() {
    let output = scratch_folder();
    let invocation = Program::compile("kernel_writes.c")
        .alone()
        .refusing(REFUSED)
        .in_folder("/usr".as_ref());
    let invocation = invocation
        .env("LD_PRELOAD", library())
        .env("MEMWATCH_WATCH", "area")
        .env("MEMWATCH_OUTPUT", output.path());
    let run = invocation.run().succeeded().with_output(output.path());
    assert_eq!(run.stderr, "");
    assert_eq!(run.of_type("process.start")[0]["engine"], "mprotect");
    assert_eq!(run.diagnostics("engine_fallback").len(), 1);
    assert!(!run.matching("write", "syscall", "recvmsg").is_empty());
}

#[test]
fn without_a_writable_folder_the_program_runs_unwatched_after_one_line() {
    let program = Program::compile("write_atomic.c");
    let run = program
        .preloaded("auto", &["--watch", "counter"])
        .in_folder("/usr".as_ref())
        .run()
        .succeeded();
    assert_eq!(run.stdout, "20000\n");
    assert!(
        run.stderr.starts_with("memwatch: MEMWATCH_OUTPUT") && run.stderr.lines().count() == 1,
        "{}",
        run.stderr
    );
}

#[test]
fn where_code_cannot_be_changed_writes_are_found_by_comparison() {
    let deny_write_execute = || {
        const SET_MDWE: libc::c_int = 65;
        // SAFETY: it passes no memory.
        match unsafe { libc::prctl(SET_MDWE, 1, 0, 0, 0) } {
            0 => Ok(()),
            _ => Err(std::io::Error::other("this test needs Linux 6.3")),
        }
    };
    let run = Program::compile("write_atomic.c")
        .watched("auto", &["--watch", "counter"])
        .before_exec(deny_write_execute)
        .run()
        .succeeded();
    assert_eq!(run.diagnostics("watch_unavailable").len(), 1);
    assert_eq!(
        (&run.only("write")["via"], run.replay("counter")),
        (&"diff".into(), 20_000u64.to_le_bytes().to_vec())
    );
}

#[test]
fn a_child_that_can_be_neither_preloaded_nor_traced_is_reported() {
    let child = Program::compile_with("write_atomic.c", &["-static"]).path;
    for shell in ["/bin/bash", "/bin/dash"] {
        for script in [
            format!("{}; true", child.display()),
            format!("exec {}", child.display()),
        ] {
            let run = Program::system(shell)
                .args(["-c", &script])
                .watched("auto", &[])
                .refusing(&[libc::SYS_ptrace])
                .run()
                .succeeded();
            assert_eq!(
                run.diagnostics("exec_unwatched").len(),
                1,
                "{shell} -c {script}"
            );
        }
    }
}

/// Unlike the others, it runs as whoever runs the tests.
#[test]
fn a_program_that_gives_up_root_keeps_its_log() {
    let (program, output) = (
        Program::compile_with("hazards/drop_root.c", &["-lsqlite3"]),
        scratch_folder(),
    );
    let mut command = std::process::Command::new(&program.path);
    let mut child = command
        .env("LD_PRELOAD", library())
        .env("MEMWATCH_OUTPUT", output.path())
        .spawn()
        .unwrap();
    assert!(child.wait().unwrap().success());
    let log = std::fs::read_to_string(
        output
            .path()
            .join(format!("latest/events-{}.jsonl", child.id())),
    )
    .unwrap();
    assert!(
        log.contains("\"select 1\"") && log.contains("process.exit"),
        "{log}"
    );
}
