//! Locals, reads, traces, live control and stops.

mod control;
mod examples;
mod locals;
mod reads;
mod stops;

use crate::support::{Invocation, Outcome, Value, memwatch};

fn ctl(pid: impl ToString, words: &[&str]) -> Outcome {
    Invocation::new(memwatch())
        .args(["ctl", &pid.to_string()])
        .args(words)
        .run()
}

#[track_caller]
fn reply(pid: impl ToString, words: &[&str]) -> Value {
    serde_json::from_str(&ctl(pid, &[words, &["--json"]].concat()).succeeded().stdout).unwrap()
}
