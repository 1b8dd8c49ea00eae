//! Generated stores of every kind, alone and watched.

use std::collections::HashMap;

use super::generator::{self, WATCHED};
use crate::support::{Program, hex_bytes, json, scratch_folder};

#[test]
fn generated_stores_leave_the_same_machine_and_a_log_that_replays() {
    let cases = generator::cases(2, 3000);
    let folder = scratch_folder();
    let source = folder.path().join("cases.s");
    std::fs::write(&source, generator::assembly(&cases)).unwrap();
    let program = Program::compile_with(
        "store_runner.c",
        &["-O2", "-no-pie", source.to_str().unwrap()],
    );
    let alone = program.alone().run().succeeded();
    let memory = hex_bytes(&json!(alone.stdout.lines().last()));

    for invocation in program.in_every_mode(&["--watch", "watched", "--stack-depth=0"]) {
        let run = invocation.run();
        for (index, (watched, alone)) in run.stdout.lines().zip(alone.stdout.lines()).enumerate() {
            assert_eq!(
                watched,
                alone,
                "case, registers and memory after {:?}",
                cases.get(index / 3).map(|case| &case.text)
            );
        }
        run.assert_same_as(&alone);
        assert_eq!(run.replay("watched"), memory);
        assert_eq!(run.of_type("diagnostic"), [&json!(null); 0]);

        let mut stored = HashMap::<&str, u64>::new();
        for write in run.writes("watched") {
            assert_eq!(write["via"], "instruction");
            let lengths = write["deltas"]
                .as_array()
                .unwrap()
                .iter()
                .map(|delta| delta["len"].as_u64().unwrap());
            *stored.entry(write["symbol"].as_str().unwrap()).or_default() += lengths.sum::<u64>();
        }
        for (index, case) in cases.iter().enumerate() {
            let expected = 3
                * (case.bytes.start.max(WATCHED.start)..case.bytes.end.min(WATCHED.end)).len()
                    as u64;
            let logged = stored
                .get(format!("case_{index}").as_str())
                .copied()
                .unwrap_or(0);
            assert!(
                logged == expected || !case.is_certain && expected > 0,
                "{logged} bytes for {expected}: {}",
                case.text
            );
        }
    }
}
