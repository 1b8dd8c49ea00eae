#![no_main]

use memwatch_core::sql::wire::Direction::{self, Received, Sent};
use memwatch_fuzz::{Turn, check};

fn packet(sequence: u8, body: &[u8]) -> Vec<u8> {
    [&(body.len() as u32).to_le_bytes()[..3], &[sequence], body].concat()
}

fn frame(direction: Direction, body: &[u8]) -> Vec<u8> {
    packet((direction == Received).into(), body)
}

/// The settings choose among the capabilities that change the shape of packets.
fn login(settings: u8) -> Vec<Turn> {
    let asked = [0, 0x82, 0, settings & 0b1011];
    let extended = [settings & 0b11_0000, 0, 0, 0].map(|bits| bits >> 1);
    let greeting = [
        &b"\x0a1\0"[..],
        &[0; 13],
        &[0xde, 0xff, 0, 0, 0, 0xff, 0xfb],
        &[0; 7],
        &[0xff; 4],
    ];
    vec![
        (Received, packet(0, &greeting.concat())),
        (
            Sent,
            packet(1, &[&asked[..], &[0; 24], &extended, b"u\0\0"].concat()),
        ),
        (Received, packet(2, &[0; 7])),
    ]
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| check(input, login, frame));
