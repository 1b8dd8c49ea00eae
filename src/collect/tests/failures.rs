//! Limits and damage: what is lost is counted, and the log stays readable.

use serde_json::json;

use super::*;

fn limit_file_size(bytes: u64) {
    let limit = libc::rlimit {
        rlim_cur: bytes,
        rlim_max: libc::RLIM_INFINITY,
    };
    // SAFETY: `limit` is valid for the read.
    assert_eq!(unsafe { libc::setrlimit(libc::RLIMIT_FSIZE, &limit) }, 0);
}

/// Returns the codes of the diagnostics.
fn assert_accounts_for(events: &[Value], sent: u64) -> Vec<&str> {
    let exit = events.last().unwrap();
    assert_eq!(exit["written"], events.len() - 1);
    let stored = events
        .iter()
        .filter(|event| event["name"] == "counter")
        .count() as u64;
    let dropped = exit["dropped"].as_u64().unwrap();
    assert!(dropped > 0);
    assert_eq!(
        stored + dropped,
        sent + 2,
        "each write, watch.start and watch.end"
    );
    of_type(events, "diagnostic")
        .iter()
        .map(|event| event["code"].as_str().unwrap())
        .collect()
}

#[test]
fn drops_of_a_full_ring_are_reported_in_place_and_at_the_end() {
    let bench = Bench::new(|_| {});
    let mut program = bench.start_counting();
    let mut collector = bench.collector();
    let mut kept = Vec::new();
    for values in [1..=1000, 1001..=2000] {
        collector.discover();
        collector.drain();
        kept.extend(values.filter(|&value| program.count_to(write_to(1), value)));
    }
    program.vanish();
    collector.finish();

    let events = bench.events();
    assert_eq!(
        assert_accounts_for(&events, 2000),
        ["ring_full", "ring_full"]
    );
    assert_eq!(stored_values(&events), kept);
    let first_gap = events
        .iter()
        .position(|event| event["type"] == "diagnostic")
        .unwrap();
    assert_eq!(events[first_gap]["dropped"], 1000 - (first_gap - 2));
}

#[test]
fn past_max_output_events_are_counted_and_processes_still_end() {
    let bench = Bench::new(|options| options.max_output = 20_000);
    let mut collector = bench.collector();
    let mut program = bench.start_counting();
    program.count_through(1..=1000, &mut collector);
    program.exit(0);
    bench.start(PID + 1, &["late"], true).exit(0);
    let summary = collector.finish();

    assert_eq!(assert_accounts_for(&bench.events(), 1000), ["max_output"]);
    assert!(fs::metadata(bench.log()).unwrap().len() <= 20_000);
    let late = read_log(&bench.run.path().join(format!("events-{}.jsonl", PID + 1)));
    assert_eq!(types(&late), "process.start process.exit");
    assert_eq!(summary.variables[0].writes, 1000);
}

#[test]
fn a_file_size_limit_raises_no_signal_and_cuts_no_line() {
    if let Some(bench) = Bench::of_helper() {
        limit_file_size(30_000);
        let mut collector = bench.collector();
        let mut program = bench.start_counting();
        program.count_through(1..=1000, &mut collector);
        program.send(stack(1, &[0x1234]));
        program.count_to(
            WriteHeader {
                stack: 1,
                ..write_to(1)
            },
            1001,
        );
        collector.drain();
        limit_file_size(60_000);
        program.count_to(
            WriteHeader {
                stack: 1,
                ..write_to(1)
            },
            1002,
        );
        collector.drain();
        program.count_through(1003..=2000, &mut collector);
        program.exit(0);
        assert_eq!(collector.finish().diagnostics[0].code, "write_failed");
        return;
    }
    let bench = Bench::new(|_| {});
    assert!(bench.helper().output().unwrap().status.success());
    let events = bench.events();
    assert_eq!(
        assert_accounts_for(&events, 2000),
        ["write_failed", "write_failed"]
    );
    assert!(stored_values(&events).contains(&1002));
}

#[test]
fn writes_outlive_the_loss_of_their_variable_and_snapshot() {
    let bench = Bench::new(|_| {});
    let mut program = bench.start(PID, &["app"], false);
    program.producer.push(&[b"\xffnonsense"]);
    program.send(Body::WatchStart(WatchStart {
        checksum: 5,
        ..watch(1, "counter")
    }));
    program.count_to(write_to(2), 1);
    program.exit(0);
    let codes: Vec<_> = bench
        .collect()
        .diagnostics
        .into_iter()
        .map(|diagnostic| diagnostic.code)
        .collect();
    assert_eq!(codes, ["ring_damaged", "snapshot_missing"]);
    let events = bench.events();
    assert_eq!(
        of_type(&events, "watch.start")[0].get("snapshot"),
        Some(&Value::Null)
    );
    assert_has(
        of_type(&events, "write")[0],
        json!({"name": null, "variable_ids": []}),
    );
}

#[test]
fn garbled_messages_leave_a_readable_log() {
    let mut random = fastrand::Rng::with_seed(3);
    // The limit stops a garbled size from asking for a snapshot of terabytes.
    let bench = Bench::new(|options| options.max_output = 50 << 20);
    let mut collector = bench.collector();
    let mut program = bench.start_counting();
    collector.discover();
    let record = |body| {
        Record {
            ts_ns: 1 << 60,
            tid: TID,
            body,
        }
        .encode()
        .unwrap()
    };
    let delta = DeltaHeader {
        offset: 0,
        len: 4,
        kept: 4,
        lead: 0,
        carried: 8,
    }
    .encode();
    let header = WriteHeader {
        ts_ns: u64::MAX,
        stack: 1,
        ..write_to(1)
    }
    .encode();
    let samples = [
        record(Body::WatchStart(watch(1, "counter"))),
        record(Body::SnapshotPart {
            offset: 0,
            bytes: vec![1; 8],
        }),
        record(Body::WatchEnd {
            key: 1,
            writes: u64::MAX,
            skipped: u64::MAX,
            checksum: 0,
        }),
        record(stack(1, &[0, u64::MAX])),
        [&header[..], &delta, &[1; 16]].concat(),
    ];
    for _ in 0..100 {
        for _ in 0..100 {
            let mut message = samples[random.usize(..samples.len())].clone();
            let at = random.usize(..message.len());
            message[at] = random.u8(1..);
            program.producer.push(&[&message]);
        }
        collector.drain();
    }
    program.exit(0);
    let written = collector.finish().totals.written;
    assert_eq!(bench.events().len() as u64, written);
}
