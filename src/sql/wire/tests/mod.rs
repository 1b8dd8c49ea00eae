//! Conversations written out message by message. Each is also fed in random splits.

mod mysql;
mod postgres;
mod recognition;
mod values;

use serde_json::{Value as Json, json};

use super::{Decoder, Direction, Output, Peer};
use crate::sql::{Action, CursorKey, Observation, transcript};

#[derive(Debug, Default, PartialEq)]
struct Yield {
    last_cursor: CursorKey,
    actions: Vec<Action>,
    diagnostics: Vec<(&'static str, String)>,
}

impl Output for Yield {
    fn next_cursor(&mut self) -> CursorKey {
        self.last_cursor += 1;
        self.last_cursor
    }

    fn report(&mut self, action: Action) {
        self.actions.push(action);
    }

    fn diagnose(&mut self, code: &'static str, message: &str) {
        self.diagnostics.push((code, message.into()));
    }
}

impl Yield {
    fn events(&self) -> Vec<Json> {
        let observation = |action: &Action| Observation {
            connection: 1,
            action: action.clone(),
        };
        transcript(self.actions.iter().map(observation), false)
    }

    /// One field of each event of a type.
    fn column(&self, kind: &str, field: &str) -> Json {
        let events = self.events().into_iter().filter(|e| e["type"] == kind);
        events.map(|event| event[field].clone()).collect()
    }

    /// A line for each event between the connection's first and last.
    fn outline(&self) -> Vec<String> {
        let line = |event: &Json| {
            let text = |value: &Json| value.as_str().map_or(value.to_string(), str::to_owned);
            let mut words = vec![text(&event["type"]).replace("sql.", "")];
            let fields = ["query_text", "kind", "outcome", "reason", "code"];
            let values = fields.iter().map(|field| &event[field]);
            let values = values.chain([&event["error"]["code"]]);
            words.extend(values.filter(|value| !value.is_null()).map(text));
            words.join(" ")
        };
        let lines = self
            .events()
            .iter()
            .map(line)
            .collect::<Vec<_>>()
            .into_iter();
        lines
            .filter(|line| line != "connect" && line != "close")
            .collect()
    }

    /// The cause that the one diagnostic gives.
    fn unreadable(&self) -> &str {
        let [("sql_connection_unreadable", message)] = &self.diagnostics[..] else {
            panic!("diagnostics: {:?}", self.diagnostics);
        };
        message
    }
}

#[derive(Clone, Default)]
struct Conversation {
    /// With whether the bytes are the plain text of TLS.
    turns: Vec<(Direction, bool, Vec<u8>)>,
    is_decrypted: bool,
    is_detailed: bool,
    is_lost: bool,
}

impl Conversation {
    fn send(mut self, messages: &[Vec<u8>]) -> Self {
        (self.turns).push((Direction::Sent, self.is_decrypted, messages.concat()));
        self
    }

    fn receive(mut self, messages: &[Vec<u8>]) -> Self {
        (self.turns).push((Direction::Received, self.is_decrypted, messages.concat()));
        self
    }

    fn decrypted(mut self) -> Self {
        self.is_decrypted = true;
        self
    }

    fn detailed(mut self) -> Self {
        self.is_detailed = true;
        self
    }

    fn lost(mut self) -> Self {
        self.is_lost = true;
        self
    }

    fn play(&self, mut piece_len: impl FnMut() -> usize, out: &mut Yield) -> Decoder {
        let peer = Peer {
            address: Some("127.0.0.1".into()),
            port: Some(7),
        };
        let mut decoder = Decoder::new(peer, self.is_detailed);
        for (direction, is_decrypted, bytes) in &self.turns {
            let mut rest = &bytes[..];
            while let Some(piece @ [_, ..]) = rest.split_off(..piece_len().min(rest.len())) {
                match is_decrypted {
                    true => decoder.feed_decrypted(*direction, piece, out),
                    false => decoder.feed(*direction, piece, out),
                }
            }
        }
        decoder
    }

    fn decode_in(&self, piece_len: impl FnMut() -> usize) -> Yield {
        let mut out = Yield::default();
        let mut decoder = self.play(piece_len, &mut out);
        if self.is_lost {
            decoder.hang_up(&mut out);
        }
        decoder.close(&mut out);
        out
    }

    /// What it yields, which must not depend on how the bytes are split.
    fn decode(&self) -> Yield {
        let whole = self.decode_in(|| usize::MAX);
        let len: usize = self.turns.iter().map(|(_, _, bytes)| bytes.len()).sum();
        let mut random = fastrand::Rng::with_seed(4);
        let (rounds, scale) = if len > 100_000 { (2, 5_000) } else { (40, 1) };
        for round in 0..rounds {
            let split = self.decode_in(|| random.usize(1..=(round + 1) * scale));
            assert!(
                split == whole,
                "a split gave another result, in round {round}"
            );
        }
        whole
    }
}

fn blob(hex: &str) -> Json {
    json!({"type": "blob", "hex": hex, "len": hex.len() / 2})
}
