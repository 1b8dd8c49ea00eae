//! Exit statuses, what the program inherits, and how the library is found.

use std::ffi::OsStr;
use std::fs;
use std::path::Path;

use crate::support::*;

/// Prints `LD_PRELOAD`, if the library is really loaded.
const SHOW_PRELOAD: &str = "grep -q libmemwatch /proc/$$/maps && echo $LD_PRELOAD";

fn launch(program: impl AsRef<OsStr>) -> Invocation {
    Invocation::new(launcher())
        .args(["--quiet", "--"])
        .args([program])
}

/// Copies the launcher to `root/bin` and the library to `root/lib`.
fn install_in(root: &Path) {
    let copy = "install -Dt \"$0/bin\" \"$1\" && install -Dt \"$0/lib\" \"$2\"";
    Program::shell(copy)
        .args([root, &launcher(), &library()])
        .alone()
        .run()
        .succeeded();
}

#[test]
fn every_spelling_of_the_command_passes_on_streams_and_status() {
    for (program, words) in [
        (launcher(), &["--quiet", "--"][..]),
        (launcher(), &["--quiet"]),
        (memwatch(), &["run", "--quiet", "--"]),
        (memwatch(), &["--quiet", "--"]),
    ] {
        let command = ["sh", "-c", "cat; echo $0 >&2; exit 42", "--help"];
        let run = Invocation::new(program)
            .args(words)
            .args(command)
            .stdin("input")
            .run();
        assert_eq!(
            (run.status, run.stdout.as_str(), run.stderr.as_str()),
            (42, "input", "--help\n")
        );
        assert_eq!(run.run_info()["outcome"]["code"], 42);
    }
}

#[test]
fn death_by_a_signal_is_128_plus_its_number() {
    for signal in [libc::SIGSEGV, libc::SIGABRT, libc::SIGKILL] {
        let program = Program::compile("launch_counter.c").args([format!("-{signal}")]);
        let run = program.launched(&[]).run();
        assert_eq!(run.status, 128 + signal);
        assert_eq!(run.run_info()["outcome"]["signal"], signal);
        assert_eq!(run.only("process.exit")["signal"], signal);
    }
}

#[test]
fn a_program_that_cannot_start_gives_the_statuses_of_env() {
    let missing = launch("no-such-program").run();
    assert_eq!((missing.status, missing.stderr.lines().count()), (127, 1));
    assert_eq!(launch("./data").file("data", "").run().status, 126);
    assert_eq!(launch("/").run().status, 126);

    let folder = scratch_folder();
    fs::write(folder.path().join("script"), "#!/bin/sh\r\ntrue\r\n").unwrap();
    let from_windows = launch(staged(&folder.path().join("script"))).run();
    assert_eq!(from_windows.status, 127);
    assert!(
        from_windows.stderr.contains(r#"#! line names "/bin/sh\r""#),
        "{}",
        from_windows.stderr
    );
}

#[test]
fn the_program_inherits_what_it_would_alone() {
    let unusual = || {
        // SAFETY: plain system calls on locals.
        unsafe {
            let mut mask = std::mem::zeroed();
            libc::sigaddset(&mut mask, libc::SIGUSR1);
            libc::sigprocmask(libc::SIG_BLOCK, &mask, std::ptr::null_mut());
            for signal in [libc::SIGPIPE, libc::SIGCHLD, libc::SIGINT] {
                libc::signal(signal, libc::SIG_IGN);
            }
            libc::setrlimit(
                libc::RLIMIT_NOFILE,
                &libc::rlimit {
                    rlim_cur: 200,
                    rlim_max: 300,
                },
            );
            libc::umask(0o27);
            libc::dup2(1, 100);
            libc::close(0);
            libc::close(2);
        }
        Ok(())
    };
    // Static, so that this is the launcher's doing alone.
    let program = Program::compile_with("launch_inherited.c", &["-static"]);
    assert_eq!(
        program.launched(&[]).run().stdout,
        program.alone().run().stdout
    );
    let alone = program.alone().before_exec(unusual).run();
    assert!(
        alone.stdout.starts_with("open 1\n") && alone.stdout.contains("ignored 13\n"),
        "{}",
        alone.stdout
    );
    program
        .launched(&[])
        .before_exec(unusual)
        .run()
        .assert_same_as(&alone);
}

#[test]
fn a_reader_sees_the_end_of_output_when_the_program_closes_it() {
    let script = "\"$0\" --quiet -- sh -c 'exec >&-; until [ -e seen ]; do sleep 0.01; done' | { cat; touch seen; }";
    Program::shell(script)
        .args([launcher()])
        .alone()
        .run()
        .succeeded();
}

#[test]
fn an_existing_preload_is_kept_and_ours_is_not_doubled() {
    let script = "LD_PRELOAD='libm.so.6 /gone/libmemwatch.so' exec \"$0\" --quiet -- sh -c \"$1\"";
    let run = Program::shell(script)
        .args([launcher(), SHOW_PRELOAD.into()])
        .alone()
        .run();
    assert_eq!(run.stdout, format!("{}:libm.so.6\n", library().display()));
}

#[test]
fn the_library_is_found_in_lib_whatever_the_folder_is_called() {
    let folder = scratch_folder();
    let root = folder.path().join("my tools: $ORIGIN");
    install_in(&root);
    let installed = || {
        Invocation::new(root.join("bin/memwatch-run")).args([
            "--quiet",
            "--",
            "sh",
            "-c",
            SHOW_PRELOAD,
        ])
    };
    assert_eq!(installed().run().succeeded().stderr, "");

    let stuck = installed().env("TMPDIR", &root).run();
    assert!(
        stuck.status == 125 && stuck.stderr.contains("set TMPDIR"),
        "{}",
        stuck.stderr
    );
}

#[test]
fn a_variable_names_a_library_that_is_elsewhere() {
    let lonely = staged(&launcher());
    let lonely = || Invocation::new(&lonely).args(["--quiet", "--", "sh", "-c", SHOW_PRELOAD]);
    lonely()
        .env("MEMWATCH_LIBRARY", library())
        .run()
        .succeeded();
    for run in [
        lonely().run(),
        lonely().env("MEMWATCH_LIBRARY", "/etc/passwd").run(),
    ] {
        assert!(
            run.status == 125 && run.stderr.contains("MEMWATCH_LIBRARY"),
            "{}",
            run.stderr
        );
    }
}

#[test]
fn a_program_built_with_address_sanitizer_starts() {
    let program = Program::compile_with("launch_counter.c", &["-fsanitize=address"]);
    let run = program
        .launched(&["--quiet"])
        .env("ASAN_OPTIONS", "detect_leaks=0")
        .run();
    assert_eq!(
        (run.status, run.stdout.as_str(), run.stderr.as_str()),
        (0, "3\n", "")
    );
}
