//! Exec, death, reused pids and many processes.

use serde_json::json;

use super::*;

#[test]
fn an_exec_goes_on_in_the_same_log_in_both_homes_of_the_collector() {
    for is_bare in [false, true] {
        let bench = Bench::new(|_| {});
        let collect_own = |program: &Program| {
            if is_bare {
                let mut collector = bench.collector();
                collector.attach(program.producer.path()).unwrap();
                collector.finish();
            }
        };
        for last in [
            Body::Exec,
            Body::ProcessExit {
                code: Some(4),
                signal: None,
            },
        ] {
            let mut program = bench.start_counting();
            program.send(stack(1, &[0x1234]));
            program.count_to(
                WriteHeader {
                    stack: 1,
                    ..write_to(1)
                },
                1,
            );
            program.producer.count_skipped(2);
            program.send(last);
            collect_own(&program);
        }
        if !is_bare {
            assert_eq!(bench.collect().processes, 1);
        }
        let events = bench.events();
        let image = "process.start watch.start stack write watch.end";
        assert_eq!(types(&events), format!("{image} {image} process.exit"));
        assert_has(&events[10], json!({"code": 4, "written": 10, "skipped": 4}));
        assert!(bench.is_tidy());
    }
}

#[test]
fn a_killed_process_gets_its_true_status_and_no_guessed_checksum() {
    let bench = Bench::new(|_| {});
    let mut collector = bench.collector();
    let mut program = bench.start_counting();
    program.count_through(1..=20, &mut collector);
    program.vanish();
    collector.note_exit(PID, None, Some(9));
    let events = bench.events();
    assert_has(
        &events[22],
        json!({"type": "watch.end", "writes": 20, "skipped": 0, "checksum": null}),
    );
    assert_has(
        &events[23],
        json!({"type": "process.exit", "code": null, "signal": 9}),
    );
    let death = &collector.finish().deaths[0];
    assert_eq!(death.signal, Some(9));
    assert_eq!(
        death
            .last_writes
            .iter()
            .map(|write| &write.new)
            .collect::<Vec<_>>(),
        ["13", "14", "15", "16", "17", "18", "19", "20"]
    );
}

#[test]
fn a_reused_pid_starts_after_an_exit() {
    let bench = Bench::new(|_| {});
    bench.start(PID, &["killed"], true).vanish();
    bench.start(PID, &["next"], true).exit(0);
    assert_eq!(bench.collect().processes, 2);
    assert_eq!(
        types(&bench.events()),
        "process.start process.exit process.start process.exit"
    );
}

#[test]
fn an_exec_of_a_program_without_the_preload_is_reported() {
    let bench = Bench::new(|_| {});
    let mut program = bench.start(PID, &["sh"], false);
    program.send(Body::Exec);
    program.vanish();
    assert_eq!(bench.collect().diagnostics[0].code, "exec_unwatched");
}

#[test]
fn processes_that_nobody_reaps_are_let_go_while_the_run_lasts() {
    let bench = Bench::new(|_| {});
    let mut collector = bench.collector();
    let programs: Vec<_> = (0..100)
        .map(|index| bench.start(PID + index, &["app"], true))
        .collect();
    collector.discover();
    assert_eq!(collector.drain(), 100);
    let targets = fs::read_dir("/proc/self/fd")
        .unwrap()
        .filter_map(|fd| fs::read_link(fd.ok()?.path()).ok());
    assert!(
        targets
            .filter(|target| target.starts_with(bench.folder()))
            .count()
            <= MAX_OPEN_LOGS
    );
    programs.into_iter().for_each(|program| program.exit(0));
    while !collector.images.is_empty() {
        collector.wait(Duration::from_secs(1));
        collector.drain();
    }
    assert!(RingName::all_in(&bench.run).is_empty());
    assert_eq!(collector.finish().totals.written, 200);
}
