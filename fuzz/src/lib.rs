//! Turns a fuzzer's bytes into a conversation, and checks what a wire decoder makes of it: no panic, the same
//! yield however the bytes are split, and no result that the model cannot place.

use memwatch_core::sql::wire::{Decoder, Direction, Output, Peer};
use memwatch_core::sql::{Action, CursorKey, Observation, transcript};

pub type Turn = (Direction, Vec<u8>);

#[derive(Default)]
struct Yield {
    last_cursor: CursorKey,
    actions: Vec<Action>,
    diagnostics: Vec<&'static str>,
}

impl Output for Yield {
    fn next_cursor(&mut self) -> CursorKey {
        self.last_cursor += 1;
        self.last_cursor
    }

    fn report(&mut self, action: Action) {
        self.actions.push(action);
    }

    fn diagnose(&mut self, code: &'static str, _: &str) {
        self.diagnostics.push(code);
    }
}

fn decode(turns: &[Turn], is_detailed: bool, piece_len: usize) -> Yield {
    let (mut decoder, mut out) = (Decoder::new(Peer::default(), is_detailed), Yield::default());
    for (direction, bytes) in turns {
        for piece in bytes.chunks(piece_len) {
            decoder.feed(*direction, piece, &mut out);
        }
    }
    decoder.close(&mut out);
    out
}

/// The input is a byte of settings, and then messages: each a byte of flags, a length and a body.
/// `login` gives the turns that come first, from the settings. `frame` puts a header before a body.
pub fn check(
    input: &[u8],
    login: impl Fn(u8) -> Vec<Turn>,
    frame: impl Fn(Direction, &[u8]) -> Vec<u8>,
) {
    let [settings, rest @ ..] = input else { return };
    let mut rest = rest;
    let mut turns = if settings & 1 == 0 {
        login(settings >> 2)
    } else {
        Vec::new()
    };
    while let [flags, len, more @ ..] = rest {
        let body;
        (body, rest) = more.split_at(more.len().min(usize::from(*len)));
        let direction = if flags & 1 == 0 {
            Direction::Sent
        } else {
            Direction::Received
        };
        turns.push((
            direction,
            if *flags >= 0xf0 {
                body.to_vec()
            } else {
                frame(direction, body)
            },
        ));
    }
    let is_detailed = settings & 2 != 0;
    let [whole, split] =
        [usize::MAX, 1 + input.len() % 7].map(|len| decode(&turns, is_detailed, len));
    // As text, since NaN is not equal to itself.
    assert_eq!(
        format!("{:?}", whole.actions),
        format!("{:?}", split.actions)
    );
    assert_eq!(whole.diagnostics, split.diagnostics);
    let observations = whole.actions.into_iter().map(|action| Observation {
        connection: 1,
        action,
    });
    for event in transcript(observations, input.len().is_multiple_of(2)) {
        assert_ne!(event["type"], "diagnostic", "{event}");
    }
}
