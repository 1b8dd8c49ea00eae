//! `memwatch doctor`.

use crate::support::*;

fn doctor(args: &[&str]) -> Invocation {
    Invocation::new(memwatch()).args(["doctor"]).args(args)
}

fn check(run: &Outcome, name: &str) -> Value {
    let report: Value = serde_json::from_str(&run.stdout).unwrap();
    let mut checks = report["checks"].as_array().unwrap().iter();
    checks.find(|check| check["name"] == name).unwrap().clone()
}

#[test]
fn it_confirms_what_the_tests_run_on_and_creates_nothing() {
    let run = doctor(&["--json"]).run().succeeded();
    for name in ENGINES
        .iter()
        .chain(&["patching", "proc", "output", "library"])
    {
        assert_eq!(check(&run, name)["ok"], true, "{name}");
    }
    assert_eq!(run.folder().read_dir().unwrap().count(), 0);
}

#[test]
fn in_a_container_it_says_what_is_refused_and_falls_back() {
    let refused = [
        libc::SYS_userfaultfd,
        libc::SYS_perf_event_open,
        libc::SYS_ptrace,
    ];
    let run = doctor(&["--json"]).refusing(&refused).run().succeeded();
    for name in ["uffd", "uffd-sigbus", "breakpoints", "ptrace"] {
        assert!(
            check(&run, name)["remedy"]
                .as_str()
                .unwrap()
                .contains("seccomp"),
            "{name}"
        );
    }
    let text = doctor(&[]).refusing(&refused).run().stdout;
    assert!(text.ends_with("with the mprotect engine.\n"), "{text}");
    assert_eq!(
        doctor(&["--engine=uffd"]).refusing(&refused).run().status,
        1
    );
}

#[test]
fn an_unusable_output_folder_or_library_fails_it() {
    let run = doctor(&["--json", "--output=/usr/runs"])
        .env("MEMWATCH_LIBRARY", "/gone")
        .run();
    assert_eq!(run.status, 1);
    assert_eq!(check(&run, "output")["ok"], false);
    assert_eq!(check(&run, "library")["ok"], false);
}

#[test]
fn it_says_what_would_see_a_program() {
    let outlook = |program: Program| {
        let run = doctor(&["--json"]).args([program.path]).run();
        let report: Value = serde_json::from_str(&run.stdout).unwrap();
        let misses = report["program"]["misses"].to_string();
        (run.status, report["program"]["source"].clone(), misses)
    };
    let built = |flags| outlook(Program::compile_with("heap_bugs.c", flags));
    assert_eq!(built(&[]), (0, json!("preload"), "[]".into()));
    assert!(built(&["-s"]).2.contains("stripped"));
    let (status, source, misses) = built(&["-static"]);
    assert!(status == 0 && source == "ptrace" && misses.contains("4 hardware breakpoints"));
    let refused = doctor(&[]).args([Program::compile_with("heap_bugs.c", &["-static"]).path]);
    let refused = refused.refusing(&[libc::SYS_ptrace]).run();
    assert!(
        refused.status == 1
            && refused
                .stdout
                .contains("everything: it is statically linked")
    );
    assert!(doctor(&["./missing"]).run().stderr.contains("missing"));
}
