//! The custom processor, well and badly behaved, in both homes of the collector.

use std::fs;
use std::path::PathBuf;

use crate::support::*;

fn processor() -> PathBuf {
    staged(&project_path("tests/programs/processor.py"))
}

fn host(args: &[&str]) -> Program {
    Program::compile("processor_host.c").args(args)
}

/// The runs under the launcher and under bare `LD_PRELOAD`. Each must behave as a run alone, lose no
/// write, and have no answer on the wrong event.
fn in_both_homes(behaviour: &str, args: &[&str], timeout_ms: &str) -> [Outcome; 2] {
    let (program, processor) = (host(args), processor());
    let flags = [
        "--watch=counter*",
        &format!("--custom-processor={}", processor.display()),
        &format!("--processor-timeout={timeout_ms}"),
    ];
    let ways = [
        program.watched("auto", &flags),
        program.preloaded("auto", &flags),
    ];
    let running = ways.map(|way| way.env("BEHAVIOUR", behaviour).spawn());
    let alone = program.alone().run();
    running.map(|running| {
        let run = running.wait();
        run.assert_same_as(&alone);
        let misplaced = |event: &&Value| {
            is_answered(event) && event["annotations"]["about"] != event["event_id"]
        };
        assert_eq!(run.events().iter().find(misplaced), None);
        if behaviour != "actions" && !args.contains(&"exec") {
            let count: u64 = args[0].parse().unwrap();
            assert_eq!(run.stored_numbers("counter"), Vec::from_iter(1..=count));
        }
        run
    })
}

/// Long enough that a busy machine makes no answer late.
const PATIENT: &str = "20000";

fn is_answered(event: &Value) -> bool {
    event["annotations"].is_object()
}

fn answered_writes(run: &Outcome) -> Vec<bool> {
    run.writes("counter").into_iter().map(is_answered).collect()
}

/// Each event without an answer is counted by a diagnostic, and some diagnostic has this code.
#[track_caller]
fn assert_accounted_for(run: &Outcome, code: &str) {
    assert!(
        !run.diagnostics(code).is_empty(),
        "{:#?}",
        run.of_type("diagnostic")
    );
    let is_about_processor = |event: &Value| {
        event["code"]
            .as_str()
            .is_some_and(|code| code.starts_with("processor_"))
    };
    let events = run.events().iter();
    let unanswered = events
        .clone()
        .filter(|event| !is_answered(event) && !is_about_processor(event));
    let counted: u64 = events
        .filter_map(|event| event["unprocessed"].as_u64())
        .sum();
    assert_eq!(unanswered.count() as u64, counted);
}

#[test]
fn every_event_is_answered_and_the_processor_gets_to_finish() {
    for run in in_both_homes("good", &["5000"], PATIENT) {
        assert!(run.events().iter().all(is_answered));
        assert_eq!(fs::read(run.folder().join("finished")).unwrap(), b"once\n");
    }
}

#[test]
fn events_are_kept_enriched_or_dropped_but_a_log_keeps_its_ends() {
    for run in in_both_homes("actions", &["5"], PATIENT) {
        let kinds: Vec<_> = run.events().iter().map(|event| &event["type"]).collect();
        assert_eq!(kinds, ["process.start", "write", "write", "process.exit"]);
        let writes = run.writes("counter");
        assert_eq!(writes[0].get("extra"), None);
        assert_eq!(writes[1]["extra"], json!({"text": "é\n\""}));
        // Three writes, two starts, two ends and a stack.
        let exit = run.only("process.exit");
        assert_eq!((&exit["skipped"], &exit["dropped"]), (&json!(8), &json!(0)));
    }
}

#[test]
fn several_events_are_in_flight() {
    let (program, path) = (host(&["1", "kill"]), processor());
    let flags = [
        "--watch=counter*",
        "--custom-processor",
        path.to_str().unwrap(),
    ];
    let invocation = program
        .watched("auto", &flags)
        .env("BEHAVIOUR", "reads ahead");
    let run = invocation.env("MEMWATCH_PROCESSOR_TIMEOUT", PATIENT).run();
    let ends = run.of_type("watch.end");
    assert_eq!(
        ends.into_iter().map(is_answered).collect::<Vec<_>>(),
        [true; 2]
    );
}

#[test]
fn a_late_answer_is_used_neither_for_its_event_nor_for_the_next() {
    for run in in_both_homes("late", &["5"], "1000") {
        assert_eq!(answered_writes(&run), [true, true, false, true, true]);
        assert_accounted_for(&run, "processor_late");
    }
}

#[test]
fn a_malformed_answer_costs_only_its_own_event() {
    for run in in_both_homes("garbles", &["5"], "1000") {
        assert_eq!(answered_writes(&run), [true, false, true, false, true]);
        assert_accounted_for(&run, "processor_malformed");
    }
}

#[test]
fn noise_on_either_stream_costs_no_event() {
    for run in in_both_homes("noisy", &["50"], PATIENT) {
        assert_eq!(answered_writes(&run), [true; 50]);
        assert_accounted_for(&run, "processor_noise");
        let messages = fs::metadata(run.run_folder().join("processor.log"));
        assert_eq!(messages.unwrap().len(), 1 << 20);
    }
}

#[test]
fn a_processor_that_dies_is_reported_and_started_again() {
    for run in in_both_homes("dies", &["2000"], PATIENT) {
        let answered = answered_writes(&run);
        assert_eq!(
            (&answered[..3], answered[1999]),
            (&[true, true, false][..], true)
        );
        assert_accounted_for(&run, "processor_failed");
        let messages = fs::read_to_string(run.run_folder().join("processor.log"));
        assert_eq!(messages.unwrap(), "my last words\n");
    }
}

#[test]
fn answers_that_are_missing_doubled_or_all_late_reach_no_other_event() {
    std::thread::scope(|scope| {
        for (behaviour, timeout_ms, code) in [
            ("skips", "500", "processor_unanswered"),
            ("silent", "100", "processor_unanswered"),
            ("deaf", "100", "processor_unanswered"),
            ("always late", "20", "processor_late"),
            ("doubles", PATIENT, "processor_malformed"),
        ] {
            scope.spawn(move || {
                for run in in_both_homes(behaviour, &["2000"], timeout_ms) {
                    assert_accounted_for(&run, code);
                }
            });
        }
    });
}

#[test]
fn the_program_cannot_tell_that_a_processor_runs_dies_or_is_left_at_exec() {
    for (behaviour, ending) in [("good", "exec"), ("dies", "linger")] {
        for run in in_both_homes(behaviour, &["5", ending], PATIENT) {
            assert!(
                run.stdout
                    .ends_with("no children 1, SIGCHLD 0, SIGPIPE 0, descriptors 3\n")
            );
            assert!(is_answered(run.writes("counter")[0]));
        }
    }
}

#[test]
fn the_processor_is_not_watched_and_inherits_nothing_of_the_programs() {
    let expected =
        json!({"preloaded": false, "variables": ["MEMWATCH_RUN"], "descriptors": 3, "blocked": 0});
    for run in in_both_homes("surroundings", &["1"], PATIENT) {
        assert_eq!(run.writes("counter")[0]["extra"], expected);
        assert_eq!(run.logs().len(), 1);
    }
}

#[test]
fn a_path_that_is_no_program_gets_one_line() {
    for (path, why) in [
        ("gone", "No such file"),
        ("/etc/passwd", "chmod +x"),
        ("/", "not a file"),
    ] {
        let flags = ["--custom-processor", path];
        let ways = [
            (host(&["1"]).launched(&flags), 125),
            (host(&["1"]).preloaded("auto", &flags), 0),
        ];
        for (way, status) in ways {
            let run = way.run();
            assert_eq!(
                (run.status, run.stderr.lines().count()),
                (status, 1),
                "{}",
                run.stderr
            );
            assert!(run.stderr.contains(why) && run.stderr.contains("MEMWATCH_CUSTOM_PROCESSOR"));
        }
    }
}

#[test]
fn a_relative_path_holds_in_a_child_that_starts_elsewhere() {
    let path = processor();
    let tree = Program::shell("cd /; $0 3; true").args([host(&[]).path]);
    let flags = [
        "--watch=counter",
        "--custom-processor=processor.py",
        "--processor-timeout",
        PATIENT,
    ];
    for way in [tree.watched("auto", &flags), tree.preloaded("auto", &flags)] {
        let folder = scratch_folder();
        std::os::unix::fs::symlink(&path, folder.path().join("processor.py")).unwrap();
        let run = way
            .in_folder(folder.path())
            .env("BEHAVIOUR", "good")
            .run()
            .succeeded();
        assert_eq!(answered_writes(&run), [true; 3]);
    }
}

#[test]
fn recover_starts_a_processor_only_when_told_to() {
    let path = processor();
    let flags = ["--custom-processor", path.to_str().unwrap()];
    for given in [&flags[..], &[]] {
        // It never answers, so the writes are still in the ring when the program is killed.
        let killed = host(&["3", "kill"])
            .preloaded("auto", &flags)
            .env("BEHAVIOUR", "silent");
        let killed = killed
            .env("MEMWATCH_WATCH", "counter")
            .env("MEMWATCH_PROCESSOR_TIMEOUT", PATIENT);
        let run = killed.run();
        wait_until("the run is recovered", || {
            let recover = Invocation::new(memwatch()).args(["recover"]).args(given);
            let recover = recover.env("BEHAVIOUR", "good").in_folder(run.folder());
            recover.run().succeeded().stderr.contains("recovered:")
        });
        assert_eq!(answered_writes(&run), [!given.is_empty(); 3]);
        assert_eq!(
            run.diagnostics("processor_skipped").len(),
            usize::from(given.is_empty())
        );
    }
}

#[test]
fn the_example_finds_the_line_that_overdraws() {
    let run = Invocation::example("processor")
        .env("MEMWATCH_PROCESSOR_TIMEOUT", PATIENT)
        .run()
        .succeeded();
    let found: Vec<_> = run.stdout.lines().skip(1).collect();
    let is_guilty = |line: &&str| line.contains("is overdrawn") && line.ends_with("bank.c:15");
    assert!(
        !found.is_empty() && found.iter().all(is_guilty),
        "{}",
        run.stdout
    );
}
