//! `--stop-when`, and gdb.

use super::reply;
use crate::support::*;

fn stopped(invocation: Invocation) -> (Running, String, String) {
    let running = invocation.spawn();
    let message = running.wait_for_message("resume");
    let pid = message
        .split("memwatch ctl ")
        .nth(1)
        .unwrap()
        .split(' ')
        .next()
        .unwrap()
        .to_owned();
    (running, pid, message)
}

fn gdb(wrapper: &[&str], arguments: &[&str], commands: &[&str]) -> String {
    let program = if wrapper.is_empty() {
        Program::system("gdb").path
    } else {
        memwatch()
    };
    let gdb = Invocation::new(program)
        .args(wrapper)
        .args(["-nx", "-batch"]);
    let run = gdb
        .args(commands.iter().flat_map(|command| ["-ex", command]))
        .args(arguments)
        .run();
    run.stdout + &run.stderr
}

#[test]
fn gdb_attaches_and_its_backtrace_shows_the_guilty_line() {
    let (program, flags) = (
        Program::compile("steer_stop.c"),
        ["--stop-when=config.port==0", "--patch-after=4"],
    );
    let place = format!("steer_stop.c:{}", program.line("GUILTY"));
    for invocation in [
        program.watched("uffd", &flags),
        program.preloaded("mprotect", &[flags[0], "--patch-sites=false"]),
    ] {
        let (running, pid, message) = stopped(invocation);
        assert!(
            message.contains(&format!("{place}: config.port became 0")),
            "{message}"
        );
        let shown = gdb(
            &[],
            &["-p", &pid],
            &["backtrace", "set language c", "print config.rate"],
        );
        assert!(
            shown
                .lines()
                .any(|line| line.contains("set_port (port=0)") && line.ends_with(&place)),
            "{shown}"
        );
        assert!(shown.contains("$1 = 10\n"), "{shown}");
        let thread = &reply(&pid, &["registers"])["threads"][0];
        assert!(thread["is_writer"] == true && thread["place"].as_str().unwrap().ends_with(&place));
        reply(&pid, &["resume"]);
        let run = running.wait().succeeded();
        assert_eq!(
            (
                &*run.stdout,
                run.writes("config.port").len(),
                run.diagnostics("stopped").len()
            ),
            ("port -1\n", 42, 1)
        );
    }
}

#[test]
fn conditions_follow_the_type_of_their_subject() {
    let program = Program::compile("steer_stop.c");
    for (condition, marker, what) in [
        ("config.mode == BROKEN", "MODE", "became \"BROKEN\""),
        ("config.mode>BUSY", "MODE", "became \"BROKEN\""),
        ("config.name==\"x\"", "NAME", "became \"x\""),
        ("config.port<0", "GUILTY", "became -1"),
        ("config.port", "GUILTY", "was written"),
    ] {
        let (running, pid, message) =
            stopped(program.watched("auto", &["--watch=config", "--stop-when", condition]));
        assert!(
            message.contains(&format!(":{}: ", program.line(marker))) && message.contains(what),
            "{message}"
        );
        reply(&pid, &["resume", "--for-good"]);
        assert_eq!(running.wait().succeeded().of_type("watch.start").len(), 1);
    }
    for (condition, cause) in [
        ("config.mode==LOST", "no such value"),
        ("config.prot==1", "nearest: port"),
    ] {
        let run = program
            .watched("auto", &["--watch=config", "--stop-when", condition])
            .run()
            .succeeded();
        assert!(
            run.diagnostics("stop_when_unusable")[0]["message"]
                .to_string()
                .contains(cause)
        );
    }
}

#[test]
fn all_threads_stop_and_a_signal_still_ends_the_program() {
    let (running, pid, _) =
        stopped(Program::compile("steer_busy.c").watched("auto", &["--stop-when=counter==5000"]));
    assert_eq!(
        reply(&pid, &["registers"])["threads"]
            .as_array()
            .unwrap()
            .len(),
        5
    );
    running.signal(libc::SIGTERM);
    assert_eq!(running.wait().status, 128 + libc::SIGTERM);
}

#[test]
fn gdb_runs_on_past_our_signals_and_stops_at_the_programs_crash() {
    let program = Program::compile("steer_stop.c").args(["crash"]);
    for (engine, wrapper) in [("uffd", &[][..]), ("mprotect", &["gdb"])] {
        let (_running, pid, _) = stopped(program.watched(
            engine,
            &[
                "--watch=config",
                "--patch-sites=false",
                "--stop-when=config.port==30",
            ],
        ));
        let shown = gdb(wrapper, &["-p", &pid], &["continue", "backtrace"]);
        assert!(
            shown.contains(&format!("steer_stop.c:{}", program.line("CRASH"))),
            "{shown}"
        );
    }
}
