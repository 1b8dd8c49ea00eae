//! Replays a log's deltas over each first snapshot, and checks the chain of checksums on the way.

use std::collections::HashMap;

use memwatch_core::checksum::{self, WORD};
use serde_json::Value;

use super::Outcome;

/// Reads memory as the log writes it.
pub fn hex_bytes(hex: &Value) -> Vec<u8> {
    let hex = hex.as_str().unwrap_or_else(|| panic!("{hex} is not hex"));
    let byte = |at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap();
    (0..hex.len()).step_by(2).map(byte).collect()
}

/// Reads an address or a checksum.
pub fn address(hex: &Value) -> u64 {
    let hex = hex.as_str().unwrap_or_else(|| panic!("{hex} is not hex"));
    u64::from_str_radix(hex.trim_start_matches("0x"), 16).unwrap()
}

/// A variable as its log tells it.
pub struct Replayed {
    pub name: String,
    pub pid: u64,
    pub memory: Vec<u8>,
    pub writes: u64,
    /// A `watch.end` came, and agreed with the replay.
    pub ended: bool,
    checksum: u64,
}

impl Replayed {
    fn start(event: &Value) -> Self {
        let size = event["size"].as_u64().unwrap() as usize;
        let memory = match &event["snapshot"] {
            Value::Null => vec![0; size],
            snapshot => hex_bytes(snapshot),
        };
        assert_eq!(memory.len(), size, "snapshot's size in {event}");
        Self {
            name: event["name"].as_str().unwrap().to_owned(),
            pid: event["pid"].as_u64().unwrap(),
            checksum: checksum::of(&memory),
            memory,
            writes: 0,
            ended: false,
        }
    }

    fn write(&mut self, event: &Value) {
        assert_eq!(
            address(&event["pre_checksum"]),
            self.checksum,
            "before {event}"
        );
        for delta in event["deltas"].as_array().unwrap() {
            // An overflow's bytes lie outside the variable, and outside its checksum.
            let offset = delta["offset"].as_i64().unwrap();
            let pairs = hex_bytes(&delta["old"])
                .into_iter()
                .zip(hex_bytes(&delta["new"]));
            for (at, (old, new)) in (offset..).zip(pairs) {
                if (0..self.memory.len() as i64).contains(&at) {
                    assert_eq!(self.memory[at as usize], old, "old byte {at} in {event}");
                    self.store(at as usize, new);
                } else {
                    assert!(event["anomaly"].is_string(), "out of bounds: {event}");
                }
            }
        }
        assert_eq!(
            address(&event["post_checksum"]),
            self.checksum,
            "after {event}"
        );
        self.writes += 1;
    }

    fn store(&mut self, at: usize, byte: u8) {
        let start = at - at % WORD;
        let word = start..self.memory.len().min(start + WORD);
        let old = self.memory[word.clone()].to_vec();
        self.memory[at] = byte;
        self.checksum = checksum::updated(self.checksum, start, &old, &self.memory[word]);
    }

    fn end(&mut self, event: &Value) {
        assert_eq!(
            address(&event["checksum"]),
            self.checksum,
            "real memory at {event}"
        );
        self.ended = true;
    }
}

impl Outcome {
    /// Replays every variable, in the order their watches began. Fails on any break in a chain.
    pub fn replay_all(&self) -> Vec<Replayed> {
        self.replay_where(|_| true)
    }

    /// The final memory of the one variable with this name, by its log.
    #[track_caller]
    pub fn replay(&self, name: &str) -> Vec<u8> {
        let mut variables = self.replay_where(|start| start["name"] == name);
        assert_eq!(variables.len(), 1, "variables named {name}");
        variables.remove(0).memory
    }

    fn replay_where(&self, is_wanted: impl Fn(&Value) -> bool) -> Vec<Replayed> {
        let mut variables = Vec::new();
        let mut places = HashMap::new();
        for event in self.stream_events() {
            let key = |id: &Value| (event["pid"].as_u64(), id.to_string());
            let place = |id: &Value| -> Option<usize> {
                *places
                    .get(&key(id))
                    .unwrap_or_else(|| panic!("no watch.start before {event}"))
            };
            match event["type"].as_str().unwrap() {
                "watch.start" => {
                    let place = is_wanted(&event).then_some(variables.len());
                    variables.extend(place.map(|_| Replayed::start(&event)));
                    places.insert(key(&event["variable_id"]), place);
                }
                "write" => {
                    if let Some(place) = place(&event["variable_ids"][0]) {
                        variables[place].write(&event);
                    }
                }
                // A process that was killed could not tell.
                "watch.end" if event["checksum"].is_null() => {}
                "watch.end" => {
                    if let Some(place) = place(&event["variable_id"]) {
                        variables[place].end(&event);
                    }
                }
                _ => {}
            }
        }
        variables
    }
}
