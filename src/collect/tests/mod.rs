//! A real producer against a real collector. This file plays the preload's part.

mod failures;
mod processes;
mod recovery;
mod writes;

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::{env, fs, process};

use serde_json::Value;

use super::*;
use crate::checksum;
use crate::ring::Producer;
use crate::ring::record::{ProcessStart, WatchKind, WatchStart};
use crate::ring::write_record::{DeltaHeader, Via, WriteHeader};
use crate::run::RunInfo;

/// Above any pid that Linux gives out.
const PID: u32 = 5_000_000;
const TID: u32 = 77;
const SMALL_RING: usize = 64 << 10;

struct Bench {
    output: Option<tempfile::TempDir>,
    run: Run,
    options: Options,
}

impl Bench {
    fn new(adjust: impl FnOnce(&mut Options)) -> Self {
        let mut options = Options::default();
        adjust(&mut options);
        let output = tempfile::tempdir().unwrap();
        let run = Run::create(output.path()).unwrap();
        run.write_info(&RunInfo::new(&["app"], options.to_env(), false))
            .unwrap();
        Self {
            output: Some(output),
            run,
            options,
        }
    }

    /// In a process that [`Self::helper`] started, the bench that it was started from.
    fn of_helper() -> Option<Self> {
        let run = Run::open(env::var_os("BENCH_RUN")?.as_ref()).unwrap();
        Some(Self {
            output: None,
            run,
            options: Options::default(),
        })
    }

    /// Runs the current test again in a process of its own.
    fn helper(&self) -> process::Command {
        let mut command = process::Command::new(env::current_exe().unwrap());
        command.args(["--exact", std::thread::current().name().unwrap()]);
        command
            .env("BENCH_RUN", self.run.path())
            .stdout(process::Stdio::piped());
        command
    }

    fn folder(&self) -> &Path {
        self.output.as_ref().unwrap().path()
    }

    fn collector(&self) -> Collector {
        Collector::new(self.run.clone(), &self.options).unwrap()
    }

    fn start(&self, pid: u32, argv: &[&str], forked: bool) -> Program {
        let control = self.run.control().unwrap();
        let producer =
            Producer::with_limits(&self.run, &control, pid, SMALL_RING, ring::PATIENCE).unwrap();
        let mut program = Program {
            producer,
            clock: 1_700_000_000_000_000_000,
        };
        program.send(Body::ProcessStart(ProcessStart {
            ppid: 1,
            argv: argv.iter().map(|word| word.as_bytes().into()).collect(),
            executable: argv[0].into(),
            engine: "uffd".into(),
            container_id: None,
            forked,
        }));
        program
    }

    /// A program that watches `counter` under key 1.
    fn start_counting(&self) -> Program {
        let mut program = self.start(PID, &["app"], false);
        program.send(Body::WatchStart(watch(1, "counter")));
        program
    }

    fn collect(&self) -> Summary {
        let mut collector = self.collector();
        collector.discover();
        collector.finish()
    }

    fn log(&self) -> PathBuf {
        self.run.path().join(format!("events-{PID}.jsonl"))
    }

    fn events(&self) -> Vec<Value> {
        read_log(&self.log())
    }

    fn is_tidy(&self) -> bool {
        let mut names = fs::read_dir(self.run.path())
            .unwrap()
            .map(|entry| entry.unwrap().file_name().into_string().unwrap());
        names.all(|name| name == "run.json" || name.ends_with(".jsonl"))
    }
}

struct Program {
    producer: Producer,
    clock: u64,
}

impl Program {
    fn send(&mut self, body: Body) -> bool {
        self.clock += 1;
        let record = Record {
            ts_ns: self.clock,
            tid: TID,
            body,
        };
        self.producer.push(&[&record.encode().unwrap()])
    }

    fn store(&mut self, header: WriteHeader, offset: i64, old: &[u8], new: &[u8]) -> bool {
        self.clock += 1;
        let len = old.len() as u16;
        let delta = DeltaHeader {
            offset,
            len,
            kept: len,
            lead: 0,
            carried: len,
        };
        let header = WriteHeader {
            ts_ns: self.clock,
            pre_checksum: checksum::of(old),
            post_checksum: checksum::of(new),
            ..header
        };
        self.producer
            .push(&[&header.encode(), &delta.encode(), old, new])
    }

    fn count_to(&mut self, header: WriteHeader, value: u64) -> bool {
        self.store(header, 0, &(value - 1).to_le_bytes(), &value.to_le_bytes())
    }

    /// Stores each value into `counter`, and drains often enough for the ring never to fill.
    fn count_through(&mut self, values: std::ops::RangeInclusive<u64>, collector: &mut Collector) {
        collector.discover();
        for value in values {
            assert!(self.count_to(write_to(1), value));
            if value % 100 == 0 {
                collector.drain();
            }
        }
    }

    fn exit(mut self, code: i32) {
        self.send(Body::ProcessExit {
            code: Some(code),
            signal: None,
        });
        self.vanish();
    }

    fn vanish(self) {
        let ring = Consumer::open(self.producer.path()).unwrap();
        drop(self);
        // A process that another test is just starting can hold the lock until its exec.
        while !ring.producer_is_gone() {
            std::thread::yield_now();
        }
    }
}

fn watch(key: u32, name: &str) -> WatchStart {
    WatchStart {
        key,
        uuid: [key as u8; 16],
        name: name.into(),
        kind: WatchKind::Global,
        address: 0x7000_1008,
        size: 8,
        checksum: 0,
        stack: 0,
        inherited: false,
        track_threads: true,
        mutation_depth: 0,
        output_dir: None,
    }
}

fn write_to(variable: u32) -> WriteHeader {
    WriteHeader {
        via: Via::Instruction,
        anomaly: None,
        truncated: false,
        tid: TID,
        variable,
        stack: 0,
        ts_ns: 0,
        ip: 0x1234,
        fault_addr: 0x7000_1008,
        pre_checksum: 0,
        post_checksum: 0,
    }
}

fn stack(key: u32, addresses: &[u64]) -> Body {
    Body::Stack {
        key,
        starts_at_instruction: true,
        addresses: addresses.into(),
    }
}

/// Also checks what holds for every log.
fn read_log(path: &Path) -> Vec<Value> {
    let text = fs::read_to_string(path).unwrap();
    assert!(text.ends_with('\n'));
    let events: Vec<Value> = text
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect();
    assert_eq!(events[0]["type"], "process.start");
    let (mut ids, mut stacks) = (BTreeSet::new(), BTreeSet::new());
    for event in &events {
        assert!(
            ids.insert(event["event_id"].as_str().unwrap()),
            "a second {event}"
        );
        assert!(event["ts_ns"].as_u64().unwrap() > 0 && event["pid"].is_u64());
        if let Some(stack) = event["stack_id"].as_str() {
            assert_eq!(stacks.insert(stack), event["type"] == "stack", "{event}");
        }
    }
    events
}

fn of_type<'a>(events: &'a [Value], kind: &str) -> Vec<&'a Value> {
    events
        .iter()
        .filter(|event| event["type"] == kind)
        .collect()
}

fn types(events: &[Value]) -> String {
    events
        .iter()
        .map(|event| event["type"].as_str().unwrap())
        .collect::<Vec<_>>()
        .join(" ")
}

fn stored_values(events: &[Value]) -> Vec<u64> {
    let value = |write: &Value| {
        u64::from_str_radix(write["deltas"][0]["new"].as_str().unwrap(), 16)
            .unwrap()
            .swap_bytes()
    };
    of_type(events, "write").into_iter().map(value).collect()
}

/// Checks the members that `expected` has, where null also stands for an absent one.
#[track_caller]
fn assert_has(event: &Value, expected: Value) {
    for (name, value) in expected.as_object().unwrap() {
        assert_eq!(&event[name], value, "{name} in {event}");
    }
}
