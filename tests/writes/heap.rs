//! Heap blocks, by the place that allocates them.

use super::column;
use crate::support::{Program, address, json};

#[test]
fn each_allocating_function_gives_a_watched_block() {
    for flags in [&["-O0"][..], &["-O2"], &["-l:libjemalloc.so.2"]] {
        let program = Program::compile_with("heap_family.c", flags);
        for run in program.watched_in_every_mode(&["--watch", "heap:make_all"]) {
            let starts = run.of_type("watch.start");
            assert_eq!(
                column(&starts, "size"),
                json!([1, 2, 3, 4, 5, 6, 7, 8, 9, 1 << 20, 5000]),
                "{flags:?}"
            );
            assert!(
                starts
                    .iter()
                    .all(|start| address(&start["address"]).is_multiple_of(4096))
            );
            assert_eq!(
                run.matching("write", "line", program.line("STORE")).len(),
                10
            );
            assert!(run.replay_all().iter().all(|block| block.ended));
        }
    }
}

#[test]
fn a_line_is_a_site() {
    let program = Program::compile("heap_family.c");
    let spec = format!("heap:heap_family.c:{}", program.line("REALLOC"));
    for run in program.watched_on_each_engine(&["--watch", &spec]) {
        assert_eq!(run.replay(&spec), b"\x02ig");
    }
}

#[test]
fn overflows_and_writes_after_free_are_flagged() {
    for level in ["-O0", "-O2"] {
        let program = Program::compile_with("heap_bugs.c", &[level]).args(["0"]);
        for run in program.watched_in_every_mode(&["--watch", "heap:make_node"]) {
            let writes = run.writes("heap:make_node");
            assert_eq!(
                column(&writes, "line"),
                json!(
                    ["INSIDE", "PAST", "ACROSS", "BEFORE", "LATE"]
                        .map(|marker| program.line(marker))
                )
            );
            assert_eq!(
                column(&writes, "anomaly"),
                json!([null, "overflow", "overflow", "overflow", "after_free"])
            );
            assert_eq!(column(&writes, "deltas/0/offset"), json!([9, 10, 8, -1, 0]));
            assert_eq!(
                (
                    &writes[2]["deltas"][1]["old"],
                    &writes[2]["deltas"][1]["new"]
                ),
                (&json!("0200"), &json!("0304"))
            );
            assert_eq!(writes[4]["allocated_at"]["line"], program.line("MALLOC"));
            assert_eq!(writes[4]["freed_at"]["line"], program.line("FREE"));
        }
    }
}

#[test]
fn the_quarantine_is_bounded() {
    let program = Program::compile("heap_bugs.c").args(["10000"]);
    for run in program.watched_on_each_engine(&["--watch", "heap:make_node"]) {
        let starts = run.of_type("watch.start");
        let mut addresses: Vec<_> = starts
            .iter()
            .map(|start| address(&start["address"]))
            .collect();
        addresses.sort_unstable();
        addresses.dedup();
        assert_eq!((starts.len(), addresses.len()), (10_001, 4097));
        assert!(
            starts.iter().all(|start| start.get("snapshot").is_none()),
            "a reused block starts clean"
        );
    }
}

#[test]
fn cpp_names_and_operator_new() {
    for flags in [&["-O0"][..], &["-O2"], &["-O2", "-l:libjemalloc.so.2"]] {
        let program = Program::compile_with("write_names.cpp", flags);
        for run in program.watched_on_each_engine(&["--watch", "shop::cart,heap:shop::fill"]) {
            for (marker, value) in [
                ("GLOBAL", "03"),
                ("ONE", "01"),
                ("MANY", "02"),
                ("WIDE", "03"),
                ("VECTOR", "04"),
            ] {
                let writes = run.matching("write", "line", program.line(marker));
                assert_eq!(
                    column(&writes, "deltas/0/new"),
                    json!([format!("{value}000000")]),
                    "{marker} {flags:?}"
                );
                assert!(
                    writes[0]["symbol"]
                        .as_str()
                        .unwrap()
                        .starts_with("shop::fill")
                );
            }
        }
    }
}

#[test]
fn rust_names_and_boxes() {
    for level in ["-Copt-level=0", "-Copt-level=2"] {
        let program = Program::compile_with("write_names.rs", &[level]);
        for run in program.watched_on_each_engine(&["--watch", "HITS,heap:make"]) {
            for (marker, name) in [
                ("GLOBAL", "write_names::HITS"),
                ("BOXED", "heap:write_names::make"),
            ] {
                let writes = run.matching("write", "line", program.line(marker));
                assert_eq!(column(&writes, "name"), json!([name]), "{level}");
                assert_eq!(writes[0]["symbol"], "write_names::main");
            }
        }
    }
}

#[test]
fn track_all_takes_in_the_programs_own_allocations() {
    let program = Program::compile("heap_family.c");
    for run in program.watched_on_each_engine(&["--track-all"]) {
        assert_eq!(
            run.matching("watch.start", "name", "heap:make_all").len(),
            10
        );
        assert_eq!(
            run.matching("watch.start", "name", "heap:main").len(),
            2,
            "a block keeps its name when it is resized"
        );
        assert_eq!(run.writes("blocks").len(), 11);
    }
}
