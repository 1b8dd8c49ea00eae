//! A traced program, and what it starts, behave as they would alone.

use std::fs;

use super::compile_static;
use crate::support::*;

const WATCH: &[&str] = &["--watch=counter"];

fn status_field(pid: i32, name: &str) -> Option<String> {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    let value = status.lines().find_map(|line| line.strip_prefix(name));
    value.map(|value| value.trim_start_matches(':').trim().to_owned())
}

fn has_ended(pid: i32) -> bool {
    status_field(pid, "State").is_none_or(|state| state.starts_with('Z'))
}

/// The launcher, and the pids of the program and of the tracer.
fn start_listener() -> (Running, i32, i32) {
    let launcher = compile_static("launch_signals.c")
        .launched(&["--quiet"])
        .spawn();
    let program = launcher.wait_for_output("\n")["ready ".len()..]
        .trim()
        .parse()
        .unwrap();
    let tracer = status_field(program, "TracerPid").unwrap().parse().unwrap();
    (launcher, program, tracer)
}

#[test]
fn signals_stops_and_traps_are_the_programs_own() {
    let program = compile_static("traced_host.c");
    let alone = program.alone().run();
    assert!(alone.stdout.starts_with("epoll_wait 0") && alone.stdout.ends_with("signal 5\n"));
    program.watched("auto", &[]).run().assert_same_as(&alone);
}

#[test]
fn a_crash_stays_a_crash_and_its_stores_are_logged() {
    let run = compile_static("launch_counter.c")
        .args(["-11"])
        .launched(WATCH)
        .run();
    assert_eq!(run.status, 128 + libc::SIGSEGV);
    assert_eq!(run.replay("counter"), 3u64.to_le_bytes());
    assert_eq!(run.only("process.exit")["signal"], libc::SIGSEGV);
}

#[test]
fn each_executable_of_a_tree_gets_the_source_that_it_needs() {
    let host = compile_static("traced_host.c");
    let [dynamic, fixed] = [
        Program::compile("launch_counter.c"),
        compile_static("launch_counter.c"),
    ];
    let script = staged_script(&format!("#! /usr/bin/env {}\n", fixed.path.display()));
    let tree = Program::shell("$0 $1; $0 $2; env -i $2; $3; exec $2").args([
        &host.path,
        &dynamic.path,
        &fixed.path,
        &script,
    ]);
    let run = tree.watched("mprotect", WATCH).run().succeeded();
    assert_eq!(run.stdout, "3\n".repeat(7));
    assert_eq!(run.stored_numbers("counter"), [1, 2, 3].repeat(7));
    let starts = run.of_type("process.start");
    for (program, engine, count) in [(dynamic, "mprotect", 2), (fixed, "ptrace", 5)] {
        let own = starts
            .iter()
            .filter(|start| start["executable"] == json!(program.path));
        assert_eq!(
            own.map(|start| &start["engine"]).collect::<Vec<_>>(),
            vec![engine; count]
        );
    }
    assert_eq!(run.diagnostics("exec_unwatched").len(), 0);
    assert!(
        run.of_type("process.exit")
            .iter()
            .all(|exit| exit["code"] == 0)
    );
}

fn staged_script(text: &str) -> std::path::PathBuf {
    let folder = scratch_folder();
    fs::write(folder.path().join("script"), text).unwrap();
    staged(&folder.path().join("script"))
}

#[test]
fn a_dynamic_child_is_let_go_and_sees_only_its_own_environment() {
    let host = compile_static("traced_host.c");
    for command in [
        &["/usr/bin/env"][..],
        &["/bin/grep", "TracerPid\\|Seccomp:", "/proc/self/status"],
    ] {
        let program = host.args(command);
        program
            .watched("auto", &[])
            .run()
            .assert_same_as(&program.alone().run());
    }
}

#[test]
fn a_setuid_child_gets_its_rights() {
    // It is setgid, in order to read /etc/shadow.
    let program = compile_static("traced_host.c").args(["/usr/bin/chage", "--list", "nobody"]);
    let run = program.watched("auto", &[]).run();
    run.assert_same_as(&program.alone().run());
    if status_field(std::process::id() as i32, "NoNewPrivs").as_deref() == Some("0") {
        assert_eq!(run.diagnostics("exec_unwatched").len(), 1);
    }
}

#[test]
fn a_thread_whose_exec_fails_is_let_go() {
    let program = compile_static("launch_counter.c").path;
    let script = "shopt -s execfail; cp $0 copy; chmod -x copy; exec ./copy 2>&-; grep TracerPid /proc/$$/status; true";
    let run = Program::shell(script)
        .args([program])
        .watched("auto", &[])
        .run();
    assert_eq!(run.stdout, "TracerPid:\t0\n");
}

#[test]
fn the_program_runs_on_when_the_launcher_is_killed() {
    let (launcher, program, tracer) = start_listener();
    launcher.signal(libc::SIGKILL);
    wait_until("the launcher is gone", || has_ended(launcher.pid()));
    for (signal, answer) in [(libc::SIGUSR1, "got 10"), (41, "got 41")] {
        // SAFETY: kill takes no pointers, and the program lives until the last signal.
        unsafe { libc::kill(program, signal) };
        launcher.wait_for_output(answer);
    }
    wait_until("the tracer has ended too", || has_ended(tracer));
    let recover = Invocation::new(memwatch()).args(["recover"]);
    recover.in_folder(&launcher.folder).run().succeeded();
    assert_eq!(launcher.wait().only("process.exit")["code"], 0);
}

#[test]
fn the_program_ends_when_the_tracer_is_killed() {
    let (launcher, program, tracer) = start_listener();
    let steering = Invocation::new(memwatch())
        .args(["ctl", &program.to_string(), "list"])
        .run();
    assert!(
        steering.stderr.contains("followed by ptrace"),
        "{}",
        steering.stderr
    );
    // SAFETY: kill takes no pointers, and the tracer lives as long as the program.
    unsafe { libc::kill(tracer, libc::SIGKILL) };
    assert_eq!(launcher.wait().status, 128 + libc::SIGKILL);
}
