//! What a command left behind: its status, its output and the events of its run.

use std::cell::OnceCell;
use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};

use serde_json::Value;

use super::Running;

pub struct Outcome {
    /// As a shell gives it: 128 + n after signal n.
    pub status: i32,
    pub stdout: String,
    pub stderr: String,
    output: PathBuf,
    events: OnceCell<Vec<Value>>,
    process: Running,
}

impl Outcome {
    pub(super) fn new(process: Running, status: i32) -> Self {
        Self {
            status,
            stdout: process.captured("stdout"),
            stderr: process.captured("stderr"),
            output: process.folder.join("memwatch-events"),
            events: OnceCell::new(),
            process,
        }
    }

    /// In bytes: the largest resident size among the processes of a [`super::Invocation::measured`] run.
    pub fn peak_memory(&self) -> u64 {
        let report = fs::read_to_string(self.folder().join("peak-memory")).unwrap();
        report.trim().parse::<u64>().unwrap() * 1024
    }

    /// The working folder.
    pub fn folder(&self) -> &Path {
        &self.process.folder
    }

    /// Reads events from this output folder, absolute or within the working folder.
    pub fn with_output(mut self, output: impl AsRef<Path>) -> Self {
        self.output = self.folder().join(output);
        self.reload();
        self
    }

    /// Forgets the events read so far, for when something has added to the run.
    pub fn reload(&mut self) {
        self.events.take();
    }

    /// Fails the test unless the status is 0.
    #[track_caller]
    pub fn succeeded(self) -> Self {
        assert_eq!(
            self.status, 0,
            "stdout: {:.2000}\nstderr: {:.2000}",
            self.stdout, self.stderr
        );
        self
    }

    /// Fails the test unless status, stdout and stderr are those of the other run.
    #[track_caller]
    pub fn assert_same_as(&self, alone: &Outcome) {
        assert_eq!(
            (self.status, &self.stderr, &self.stdout),
            (alone.status, &alone.stderr, &alone.stdout),
            "status, stderr and stdout: watched (left) and alone (right)"
        );
    }

    /// The latest run's folder.
    pub fn run_folder(&self) -> PathBuf {
        let latest = self.output.join("latest");
        let run = latest.canonicalize();
        run.unwrap_or_else(|error| panic!("no run at {latest:?}: {error}\nstderr: {}", self.stderr))
    }

    /// The contents of `run.json`.
    pub fn run_info(&self) -> Value {
        serde_json::from_slice(&fs::read(self.run_folder().join("run.json")).unwrap()).unwrap()
    }

    /// The run's logs, one per process, by pid.
    pub fn logs(&self) -> Vec<PathBuf> {
        let entries = fs::read_dir(self.run_folder()).unwrap();
        let mut logs: Vec<PathBuf> = entries
            .map(|entry| entry.unwrap().path())
            .filter(|path| path.extension().is_some_and(|end| end == "jsonl"))
            .collect();
        logs.sort_by_key(|path| (path.as_os_str().len(), path.clone()));
        logs
    }

    /// Every event, log after log, without holding them all. Each line must be well formed.
    pub fn stream_events(&self) -> impl Iterator<Item = Value> + use<> {
        let lines = |log| BufReader::new(File::open(log).unwrap()).lines();
        self.logs().into_iter().flat_map(lines).map(|line| {
            let line = line.expect("a log line is not UTF-8");
            let event: Value =
                serde_json::from_str(&line).unwrap_or_else(|error| panic!("{error}: {line}"));
            let has_texts = event["type"].is_string() && event["event_id"].is_string();
            let has_numbers = event["ts_ns"].is_u64() && event["pid"].is_u64();
            assert!(
                has_texts && has_numbers,
                "a common field is missing: {line}"
            );
            event
        })
    }

    pub fn events(&self) -> &[Value] {
        self.events.get_or_init(|| self.stream_events().collect())
    }

    pub fn of_type(&self, kind: &str) -> Vec<&Value> {
        self.events()
            .iter()
            .filter(|event| event["type"] == kind)
            .collect()
    }

    /// The events of one type in which `field` is `value`.
    pub fn matching(&self, kind: &str, field: &str, value: impl Into<Value>) -> Vec<&Value> {
        let (mut events, value) = (self.of_type(kind), value.into());
        events.retain(|event| event[field] == value);
        events
    }

    /// The one event of this type.
    #[track_caller]
    pub fn only(&self, kind: &str) -> &Value {
        let events = self.of_type(kind);
        assert_eq!(events.len(), 1, "{kind} events: {events:?}");
        events[0]
    }

    pub fn writes(&self, name: &str) -> Vec<&Value> {
        self.matching("write", "name", name)
    }

    /// What each write to `name` stored, read as a little-endian number.
    pub fn stored_numbers(&self, name: &str) -> Vec<u64> {
        let number = |write: &Value| {
            let bytes = super::hex_bytes(&write["deltas"][0]["new"]);
            bytes
                .iter()
                .rfold(0, |number, &byte| number << 8 | u64::from(byte))
        };
        self.writes(name).into_iter().map(number).collect()
    }

    pub fn diagnostics(&self, code: &str) -> Vec<&Value> {
        self.matching("diagnostic", "code", code)
    }

    /// The frames of an event's stack, innermost first.
    pub fn frames(&self, event: &Value) -> &[Value] {
        let stacks = self.matching("stack", "stack_id", event["stack_id"].clone());
        let stack = stacks.iter().find(|stack| stack["pid"] == event["pid"]);
        let stack = stack.unwrap_or_else(|| panic!("no stack for {event}"));
        stack["frames"].as_array().unwrap()
    }
}

/// One field of each event, as a JSON array.
pub fn column(events: &[&Value], field: &str) -> Value {
    let pointer = format!("/{field}");
    events
        .iter()
        .map(|event| event.pointer(&pointer).cloned().unwrap_or_default())
        .collect()
}
