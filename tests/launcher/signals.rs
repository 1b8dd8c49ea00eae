//! Signals reach the program once, however they are addressed.

use std::fs;

use crate::support::*;

/// Real-time signals queue, so one that is doubled always shows. The program ends at `LAST`.
const QUEUED: i32 = 40;
const LAST: i32 = 41;

/// The launcher and the program's pid, once the launcher is listening.
fn start(args: &[&str]) -> (Running, i32) {
    let launcher = Program::compile("launch_signals.c")
        .args(args)
        .launched(&["--quiet"])
        .spawn();
    let pid = launcher.wait_for_output("\n")["ready ".len()..]
        .trim()
        .parse()
        .unwrap();
    launcher.signal(libc::SIGUSR1);
    launcher.wait_for_output("got 10\n");
    (launcher, pid)
}

/// The signals that the program got between the start and the end.
fn finish(launcher: Running) -> Vec<i32> {
    launcher.signal(LAST);
    let output = launcher.wait().succeeded().stdout;
    let got = output
        .lines()
        .skip(2)
        .map(|line| line["got ".len()..].parse().unwrap());
    got.filter(|&signal| signal != LAST).collect()
}

fn is_stopped(pid: i32) -> bool {
    fs::read_to_string(format!("/proc/{pid}/status"))
        .unwrap()
        .contains("State:\tT")
}

#[test]
fn signals_to_the_launcher_are_passed_on() {
    let (launcher, _) = start(&[]);
    let signals = [libc::SIGHUP, libc::SIGINT, libc::SIGTERM, QUEUED, QUEUED];
    signals.iter().for_each(|&signal| launcher.signal(signal));
    assert_eq!(finish(launcher), signals);
}

#[test]
fn signals_to_the_group_arrive_once() {
    for args in [&[][..], &["in a group of its own"]] {
        let (launcher, _) = start(args);
        (0..3).for_each(|_| launcher.signal_group(QUEUED));
        launcher.signal(QUEUED);
        assert_eq!(finish(launcher), [QUEUED; 4]);
    }
}

#[test]
fn a_fatal_signal_to_the_launcher_ends_the_program_and_completes_the_run() {
    let (launcher, _) = start(&[]);
    launcher.signal(libc::SIGUSR2);
    let run = launcher.wait();
    assert_eq!(run.status, 128 + libc::SIGUSR2);
    assert_eq!(run.run_info()["outcome"]["signal"], libc::SIGUSR2);
}

#[test]
fn stopping_and_continuing_the_program_alone_leaves_the_launcher_at_work() {
    let (launcher, program) = start(&[]);
    // SAFETY: kill takes no pointers, and the program is alive until `finish`.
    let send = |signal| unsafe { libc::kill(program, signal) };
    send(libc::SIGSTOP);
    wait_until("the program stops", || is_stopped(program));
    launcher.signal(QUEUED);
    send(libc::SIGCONT);
    assert_eq!(finish(launcher), [QUEUED]);
}

#[test]
fn a_signal_to_the_parent_reaches_the_launchers_parent() {
    let script = "trap 'touch told' USR1; \"$0\" --quiet -- sh -c 'kill -USR1 $PPID; until [ -e told ]; do sleep 0.01; done' &
                  wait $!; wait $!";
    Program::shell(script)
        .args([launcher()])
        .alone()
        .run()
        .succeeded();
}
