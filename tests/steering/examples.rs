//! Each example finds its bug.

use crate::support::Invocation;

#[track_caller]
fn shows(example: &str, parts: &[&str]) {
    let run = Invocation::example(example).run().succeeded();
    let words: Vec<_> = run
        .stdout
        .split_whitespace()
        .chain(run.stderr.split_whitespace())
        .collect();
    let shown = words.join(" ");
    assert!(
        parts.iter().all(|part| shown.contains(part)),
        "{}{}",
        run.stdout,
        run.stderr
    );
}

#[test]
fn the_ctypes_call_that_overwrites_a_numpy_array() {
    shows(
        "numpy",
        &[
            "weights: 1 write",
            "weights[0] 1.0 → 0.0",
            "train.py:15",
            "clear",
        ],
    );
}

#[test]
fn the_push_that_overwrites_a_capacity() {
    shows("macro", &["queue->capacity 4 → 2 push", "queue.c:13"]);
}

#[test]
fn the_store_that_clears_a_local() {
    shows("local", &["date.year 1969 → 0 read_number", "parse.c:7"]);
}

#[test]
fn the_read_after_free() {
    shows("reads", &["2× main", "list.c:19 AFTER FREE"]);
}

#[test]
fn the_wrapper_that_overruns_and_leaks() {
    shows(
        "trace",
        &[
            "compress2: 0 bytes past the output, 0 blocks leaked",
            "wrapper: 512 bytes past the output, 5 blocks",
        ],
    );
}

#[test]
fn the_counts_of_a_running_server() {
    shows(
        "live",
        &["1 variable added", "value: ", "server.c:9", "server.c:11"],
    );
}

#[test]
fn the_setting_that_zeroes_a_port() {
    shows(
        "stop",
        &[
            "config.port became 0",
            "\"portal=https://example.org\") at",
            "settings.c:12",
            "port 0",
        ],
    );
}
