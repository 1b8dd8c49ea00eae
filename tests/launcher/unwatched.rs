//! A program that cannot load the preload runs unharmed, and both stderr and the run say so.

use std::fs;

use crate::support::*;

#[track_caller]
fn assert_noticed(program: &Program, reason: &str) -> Outcome {
    assert_noticed_by(program.launched(&["--quiet"]), program, reason)
}

#[track_caller]
fn assert_noticed_by(launched: Invocation, program: &Program, reason: &str) -> Outcome {
    let (alone, run) = (program.alone().run(), launched.run());
    assert_eq!((run.status, &run.stdout), (alone.status, &alone.stdout));
    let message = run.diagnostics("preload_not_loaded")[0]["message"]
        .as_str()
        .unwrap();
    assert!(message.contains(reason), "{message}");
    assert_eq!(run.stderr, format!("memwatch: {message}\n"));
    assert_eq!(run.events()[0]["type"], "process.start");
    run
}

#[test]
fn where_ptrace_is_refused_static_programs_are_noticed_also_behind_a_script() {
    let assert_noticed = |program: &Program, reason| {
        let launched = program.launched(&["--quiet"]).refusing(&[libc::SYS_ptrace]);
        assert_noticed_by(launched, program, reason)
    };
    let folder = scratch_folder();
    for linking in ["-static", "-static-pie"] {
        let program = Program::compile_with("launch_counter.c", &[linking]);
        assert_noticed(&program, "statically linked, and ptrace is refused");
        for line in ["#!", "#! /usr/bin/env "] {
            let script = folder.path().join("script");
            fs::write(&script, format!("{line}{}\n", program.path.display())).unwrap();
            assert_noticed(
                &Program::system(staged(&script)),
                "launch_counter is not watched",
            );
        }
    }
}

#[test]
fn a_musl_program_is_noticed_and_still_starts() {
    let specs = "-specs=/usr/lib/x86_64-linux-musl/musl-gcc.specs";
    assert_noticed(&Program::compile_with("launch_counter.c", &[specs]), "musl").succeeded();
}

#[test]
fn a_32_bit_program_is_noticed() {
    let program = Program::compile_with("launch_32bit.c", &["-m32", "-nostdlib", "-static"]);
    // Whether it then runs is up to the kernel.
    let run = program.launched(&[]).run();
    assert!(
        run.stderr
            .contains("is not watched: it is a 32-bit program"),
        "{}",
        run.stderr
    );
    assert_eq!(run.diagnostics("preload_not_loaded").len(), 1);
}

#[test]
fn a_setuid_program_is_noticed_unless_the_bit_has_no_effect() {
    let program = Program::system("mount").args(["--version"]);
    // A seccomp filter comes with no_new_privs, under which the loader honours LD_PRELOAD.
    assert_eq!(
        program
            .launched(&["--quiet"])
            .refusing(&[])
            .run()
            .succeeded()
            .stderr,
        ""
    );
    if fs::read_to_string("/proc/self/status")
        .unwrap()
        .contains("NoNewPrivs:\t0")
    {
        assert_noticed(&program, "setuid");
    }
}

#[test]
fn a_preload_that_does_not_start_is_noticed_afterwards() {
    let other_library = Program::compile_with("launch_counter.c", &["-shared", "-fPIC"]);
    let run = Program::system("true")
        .launched(&[])
        .env("MEMWATCH_LIBRARY", other_library.path)
        .run();
    assert_eq!(
        run.stderr.matches("did not start the preload").count(),
        1,
        "{}",
        run.stderr
    );
    assert_eq!(run.diagnostics("preload_not_loaded").len(), 1);
}
