//! Which sockets are taken for databases, with and without TLS.

use super::*;

const SSL_REQUEST: &[u8] = b"\0\0\0\x08\x04\xd2\x16\x2f";

fn record(kind: u8, body: &[u8]) -> Vec<u8> {
    [&[kind, 3, 3][..], &(body.len() as u16).to_be_bytes(), body].concat()
}

fn client_hello(protocol: Option<&str>) -> Vec<u8> {
    let long = |bytes: &[u8]| [&(bytes.len() as u16).to_be_bytes(), bytes].concat();
    let extension = protocol.map_or(Vec::new(), |name| {
        let names = long(&[&[name.len() as u8], name.as_bytes()].concat());
        [vec![0, 16], long(&names)].concat()
    });
    record(
        22,
        &[
            &[1, 0, 0, 0, 3, 3][..],
            &[9; 32],
            &[0; 4],
            &long(&extension),
        ]
        .concat(),
    )
}

/// Up to the client's last message of a TLS 1.3 handshake.
fn shake_hands(before: Conversation, protocol: Option<&str>) -> Conversation {
    (before.send(&[client_hello(protocol)]))
        .receive(&[record(22, b"hello"), record(23, b"certificate")])
        .send(&[
            record(20, &[1]),
            record(23, b"certificate"),
            record(23, b"finished"),
        ])
}

fn with_tls() -> [(Conversation, bool); 3] {
    let nothing = Conversation::default;
    let asked = nothing()
        .send(&[SSL_REQUEST.into()])
        .receive(&[b"S".into()]);
    let mysql = nothing()
        .receive(&[mysql::greeting()])
        .send(&[mysql::response(1 << 11, b"")]);
    [
        (shake_hands(asked, None), true),
        (shake_hands(nothing(), Some("postgresql")), true),
        (shake_hands(mysql, None), false),
    ]
}

fn talk_encrypted(before: Conversation) -> Conversation {
    (before.receive(&[record(23, b"ticket")])).send(&[record(23, b"query")])
}

#[test]
fn the_plain_text_of_tls_is_decoded() {
    let tunnel = (shake_hands(Conversation::default(), None), true);
    for (conversation, is_postgres) in with_tls().into_iter().chain([tunnel]) {
        let decoder = conversation.play(|| 1, &mut Yield::default());
        assert_eq!(decoder.client_random(), Some(&[9; 32]));
        let plain = conversation.decrypted();
        let mut conversation = match is_postgres {
            true => postgres::simple(postgres::log_in(plain), "seen", b'I'),
            false => mysql::simple(mysql::log_in(plain, 1 << 11), "seen", 0),
        };
        conversation.is_decrypted = false;
        let found = talk_encrypted(conversation).decode();
        assert_eq!(found.outline(), ["execute seen"]);
        assert_eq!(found.diagnostics, []);
    }
}

#[test]
fn tls_whose_plain_text_is_not_fed_gets_a_diagnostic() {
    for (conversation, _) in with_tls() {
        assert_eq!(conversation.decode(), Yield::default());
        assert!(
            talk_encrypted(conversation)
                .decode()
                .unreadable()
                .contains("TLS")
        );
    }
}

#[test]
fn a_declined_request_for_encryption_leads_to_a_plain_login() {
    let asked = |request: &[u8], answer: &[u8]| {
        Conversation::default()
            .send(&[request.into()])
            .receive(&[answer.into()])
    };
    let found = postgres::simple(postgres::log_in(asked(SSL_REQUEST, b"N")), "seen", b'I');
    assert_eq!(found.decode().outline(), ["execute seen"]);
    assert!(
        asked(b"\0\0\0\x08\x04\xd2\x16\x30", b"G")
            .decode()
            .unreadable()
            .contains("GSSAPI")
    );
}

#[test]
fn other_protocols_are_dropped_at_once_and_in_silence() {
    let sent: [&[u8]; 5] = [
        b"GET / HTTP/1.1\r\n",
        b"*1\r\n$4\r\nPING\r\n",
        // Kafka's request for metadata starts as a PostgreSQL login does.
        b"\0\0\0\x0e\0\x03\0\0\0\0\0\x01\0\0",
        // A request to cancel a query.
        b"\0\0\0\x10\x04\xd2\x16\x2e\0\0\0\x01\0\0\0\x02",
        &client_hello(Some("h2")),
    ];
    let received: [&[u8]; 3] = [b"220 mail ready\r\n", b"SSH-2.0-x\r\n", b"\x01\0\0\0\x0a"];
    let sent = sent.map(|bytes| Conversation::default().send(&[bytes.into()]));
    let received = received.map(|bytes| Conversation::default().receive(&[bytes.into()]));
    let unknown_tls = talk_encrypted(shake_hands(Conversation::default(), None));
    for conversation in sent.iter().chain(&received).chain([&unknown_tls]) {
        assert_eq!(conversation.decode(), Yield::default());
        assert!(conversation.play(|| 1, &mut Yield::default()).is_spent());
    }
}
