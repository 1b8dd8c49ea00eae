//! Flags and variables: what is accepted, and the one line that anything else gets.

use std::fs;

use memwatch_core::config::OPTIONS;

use crate::support::*;

/// A flag, its variable, a bad value, and what the message must offer.
const BAD_VALUES: &[(&str, &str, &str, &str)] = &[
    (
        "--sql-tracking",
        "MEMWATCH_SQL_TRACKING",
        "full",
        "none, basic, detailed",
    ),
    ("--watch", "MEMWATCH_WATCH", "g_[a", "heap:FUNCTION"),
    (
        "--files-scope",
        "MEMWATCH_FILES_SCOPE",
        "src/{a,b",
        "src/**",
    ),
    ("--stack-depth", "MEMWATCH_STACK_DEPTH", "-1", "0 to 64"),
    (
        "--track-all",
        "MEMWATCH_TRACK_ALL",
        "\x1b[31m\nmaybe",
        "true or false",
    ),
    (
        "--output",
        "MEMWATCH_OUTPUT",
        "/dev/null/runs",
        "/dev/null/runs",
    ),
    (
        "--output",
        "MEMWATCH_OUTPUT",
        "/usr/memwatch-runs",
        "denied",
    ),
];

fn greeter() -> Program {
    Program::shell("echo hello; exit 3")
}

#[track_caller]
fn assert_one_line(run: &Outcome, parts: &[&str]) {
    let line = run.stderr.strip_suffix('\n').unwrap_or_default();
    assert!(
        line.starts_with("memwatch: ") && !line.contains(char::is_control),
        "{:?}",
        run.stderr
    );
    for part in parts {
        assert!(line.contains(part), "{part} is not in: {line}");
    }
}

#[track_caller]
fn assert_refused(invocation: Invocation, parts: &[&str]) {
    let run = invocation.run();
    assert_one_line(&run, parts);
    assert_eq!((run.status, run.stdout.as_str()), (125, ""));
    assert!(!run.folder().join("memwatch-events").exists());
}

#[test]
fn a_bad_value_stops_the_launcher_before_the_program_starts() {
    for (flag, variable, value, cure) in BAD_VALUES {
        assert_refused(
            greeter().launched(&[&format!("{flag}={value}")]),
            &[flag, cure],
        );
        assert_refused(
            greeter().launched(&[]).env(variable, value),
            &[variable, cure],
        );
    }
}

#[test]
fn under_bare_preload_a_bad_value_gets_one_line_and_the_program_runs() {
    for (_, variable, value, cure) in BAD_VALUES {
        let run = greeter().preloaded("auto", &[]).env(variable, value).run();
        assert_one_line(&run, &[variable, cure]);
        assert_eq!((run.status, run.stdout.as_str()), (3, "hello\n"));
    }
}

#[test]
fn a_bad_command_line_gets_one_line() {
    assert_refused(
        greeter().launched(&["--wach", "x"]),
        &["'--wach'", "'--watch'"],
    );
    assert_refused(greeter().launched(&["--sample"]), &["--sample", "required"]);
    assert_refused(
        greeter().launched(&["--track-threads", "false"]),
        &["--track-threads=false"],
    );
    assert_refused(
        Invocation::new(launcher()).args(["--watch", "x"]),
        &["name a program"],
    );
    assert_refused(
        Invocation::new(memwatch()).args(["docter"]),
        &["'docter'", "'doctor'"],
    );
}

#[test]
fn a_named_engine_that_is_refused_is_an_error_that_says_why() {
    for engine in ["uffd", "uffd-sigbus"] {
        let confined = greeter()
            .watched(engine, &[])
            .refusing(&[libc::SYS_userfaultfd]);
        assert_refused(confined, &[engine, "refused", "seccomp"]);
    }
}

#[test]
fn flags_win_and_untidy_variables_are_cleaned() {
    let flags = [
        "--watch",
        "a,b",
        "--watch=c",
        "--redact",
        "--track-threads=OFF",
        "--sample=2",
        "--sample=3",
    ];
    let run = greeter()
        .launched(&flags)
        .env("MEMWATCH_WATCH", "loses")
        .env("MEMWATCH_SAMPLE", "junk")
        .env("MEMWATCH_SQL_TRACKING", " 'Detailed'\r")
        .env("MEMWATCH_OUTPUT_DIR", "\"my runs\"\r")
        .run();
    let options = &run.with_output("my runs").run_info()["options"];
    for (name, value) in [
        ("MEMWATCH_WATCH", "a,b,c"),
        ("MEMWATCH_REDACT", "true"),
        ("MEMWATCH_TRACK_THREADS", "false"),
        ("MEMWATCH_SAMPLE", "3"),
        ("MEMWATCH_SQL_TRACKING", "detailed"),
    ] {
        assert_eq!(options[name], value, "{name}");
    }
}

#[test]
fn the_help_and_the_manual_name_every_option() {
    let help = Invocation::new(launcher())
        .args(["--help"])
        .run()
        .succeeded()
        .stdout;
    let manual = fs::read_to_string(project_path("docs/options.md")).unwrap();
    for option in OPTIONS {
        for flag in option.aliases.iter().chain([&option.flag]) {
            assert!(
                help.contains(&format!("--{flag}")),
                "--{flag} is not in the help"
            );
            assert!(
                manual.contains(&format!("`--{flag}")),
                "--{flag} is not in the manual"
            );
        }
    }
}
