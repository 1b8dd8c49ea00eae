#![no_main]

use memwatch_core::sql::wire::Direction::{self, Received, Sent};
use memwatch_fuzz::{Turn, check};

/// The body's first byte is the message's type.
fn frame(_: Direction, body: &[u8]) -> Vec<u8> {
    let [tag, rest @ ..] = body else {
        return Vec::new();
    };
    [&[*tag][..], &(rest.len() as u32 + 4).to_be_bytes(), rest].concat()
}

fn login(_: u8) -> Vec<Turn> {
    vec![
        (Sent, b"\0\0\0\x10\0\x03\0\0user\0u\0\0".to_vec()),
        (
            Received,
            [frame(Received, b"R\0\0\0\0"), frame(Received, b"ZI")].concat(),
        ),
    ]
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| check(input, login, frame));
