//! PostgreSQL's conversations.

use super::*;
use crate::sql::wire::{MESSAGE_BYTES, STATE_BYTES};

pub fn message(tag: u8, parts: &[&[u8]]) -> Vec<u8> {
    let body = parts.concat();
    [&[tag][..], &(body.len() as u32 + 4).to_be_bytes(), &body].concat()
}

fn bare(tag: u8) -> Vec<u8> {
    message(tag, &[])
}

fn text(tag: u8, text: &str) -> Vec<u8> {
    message(tag, &[text.as_bytes(), b"\0"])
}

fn values(values: &[Option<&[u8]>]) -> Vec<u8> {
    let mut bytes = (values.len() as u16).to_be_bytes().to_vec();
    for value in values {
        bytes.extend(value.map_or(u32::MAX, |v| v.len() as u32).to_be_bytes());
        bytes.extend(value.unwrap_or_default());
    }
    bytes
}

fn parse(name: &str, sql: &str) -> Vec<u8> {
    text(b'P', &format!("{name}\0{sql}\0\0"))
}

/// With binary parameters and results.
fn bind(portal: &str, statement: &str, params: &[Option<&[u8]>]) -> Vec<u8> {
    let (names, binary) = (format!("{portal}\0{statement}\0"), b"\0\x01\0\x01");
    message(b'B', &[names.as_bytes(), binary, &values(params), binary])
}

fn execute(portal: &str) -> Vec<u8> {
    text(b'E', &format!("{portal}\0\0\0\0"))
}

fn unnamed(sql: &str) -> Vec<u8> {
    [parse("", sql), bind("", "", &[]), execute("")].concat()
}

fn columns(columns: &[(&str, u32)]) -> Vec<u8> {
    let column = |(name, oid): &(&str, u32)| {
        [name.as_bytes(), &[0; 7], &oid.to_be_bytes(), &[0; 8]].concat()
    };
    let all: Vec<u8> = columns.iter().flat_map(column).collect();
    message(b'T', &[&(columns.len() as u16).to_be_bytes(), &all])
}

fn row(cells: &[Option<&[u8]>]) -> Vec<u8> {
    message(b'D', &[&values(cells)])
}

/// The answers to `Parse` and `Bind`.
fn bound() -> Vec<u8> {
    [bare(b'1'), bare(b'2')].concat()
}

fn error(code: &str) -> Vec<u8> {
    text(b'E', &format!("SERROR\0C{code}\0Mit failed\0"))
}

fn ready(status: u8) -> Vec<u8> {
    message(b'Z', &[&[status]])
}

pub fn startup() -> Vec<u8> {
    message(0, &[b"\0\x03\0\0user\0ann\0database\0shop\0\0"])[1..].to_vec()
}

pub fn log_in(before: Conversation) -> Conversation {
    (before.send(&[startup()]))
        .receive(&[message(b'R', &[b"\0\0\0\x03"])])
        .send(&[text(b'p', "hunter2")])
        .receive(&[message(b'R', &[&[0; 4]]), text(b'S', "a\0b"), ready(b'I')])
}

fn session() -> Conversation {
    log_in(Conversation::default())
}

pub fn simple(before: Conversation, sql: &str, status: u8) -> Conversation {
    (before.send(&[text(b'Q', sql)])).receive(&[text(b'C', sql), ready(status)])
}

#[test]
fn a_login_names_the_user_and_never_the_password() {
    let found = session().send(&[bare(b'X')]).lost().decode();
    assert_eq!(found.column("sql.connect", "user"), json!(["ann"]));
    assert_eq!(found.column("sql.connect", "database"), json!(["shop"]));
    assert_eq!(found.column("sql.close", "lost"), json!([null]));
    assert!(!format!("{found:?}").contains("hunter2"));

    let refused = Conversation::default().send(&[startup()]);
    let refused = refused.receive(&[error("28P01")]).decode();
    assert_eq!(refused.outline(), ["connect 28P01"]);
}

#[test]
fn the_statements_of_one_text_are_a_batch() {
    let found = (session().detailed())
        .send(&[text(
            b'Q',
            "update t set a = 1; select a from t; select 1/0; select 2",
        )])
        .receive(&[
            text(b'C', "UPDATE 2"),
            columns(&[("a", 23)]),
            row(&[Some(b"7")]),
        ])
        .receive(&[
            text(b'N', ""),
            text(b'C', "SELECT 1"),
            error("22012"),
            ready(b'I'),
        ])
        .decode();
    let expected = [
        "batch_start script",
        "execute update t set a = 1",
        "result_row_written",
        "execute select a from t",
        "execute select 1/0 22012",
        "rollback error",
        "batch_end script",
    ];
    assert_eq!(found.outline(), expected);
    assert_eq!(
        found.column("sql.execute", "affected_rows"),
        json!([2, null, null])
    );
    assert_eq!(
        found.column("sql.execute", "returned_rows"),
        json!([null, 1, null])
    );
    assert_eq!(
        found.column("sql.result_row_written", "columns")[0][0]["value"],
        7
    );
}

#[test]
fn described_types_decode_parameters_and_rows() {
    let params = [Some(&b"\0\0\0\x07"[..]), None, Some(b"\0\xff")];
    let types = message(b't', &[b"\0\x03\0\0\0\x17\0\0\0\x19\0\0\0\x11"]);
    let found = (session().detailed())
        .send(&[
            parse("s", "select $1, $2, $3"),
            text(b'D', "Ss"),
            bare(b'H'),
        ])
        .receive(&[
            bare(b'1'),
            types,
            columns(&[("a", 23), ("b", 25), ("c", 17)]),
        ])
        .send(&[bind("", "s", &params), execute(""), bare(b'S')])
        .receive(&[
            bare(b'2'),
            row(&params),
            text(b'C', "SELECT 1"),
            ready(b'I'),
        ])
        .decode();
    assert_eq!(
        found.column("sql.execute", "params"),
        json!([[7, null, blob("00ff")]])
    );
    assert_eq!(found.column("sql.execute", "statement_id"), json!(["s1"]));
    assert_eq!(found.column("sql.execute", "transaction_id"), json!([null]));
    let cells = &found.column("sql.result_row_written", "columns")[0];
    assert_eq!(
        (&cells[0]["value"], &cells[2]["name"]),
        (&json!(7), &json!("c"))
    );
}

#[test]
fn an_error_skips_the_rest_of_a_pipeline_whenever_that_is_sent() {
    let requests = [
        unnamed("select 1"),
        unnamed("bad"),
        unnamed("select 3"),
        bare(b'S'),
    ];
    let replies = [bound(), text(b'C', "SELECT 0"), error("42601")];
    let at_once = session().send(&requests).receive(&replies);
    let late = (session().send(&requests[..2]).receive(&replies)).send(&requests[2..]);
    for conversation in [at_once, late] {
        let found = simple(conversation.receive(&[ready(b'I')]), "after", b'I').decode();
        let mut lines = found.outline();
        lines.retain(|line| !line.starts_with("batch"));
        let expected = [
            "execute select 1",
            "execute bad 42601",
            "execute select 3 skipped",
            "rollback error",
            "execute after",
        ];
        assert_eq!(lines, expected);
    }
}

#[test]
fn a_refused_parse_leaves_the_name_its_old_meaning() {
    let found = session()
        .send(&[
            parse("s", "first"),
            bare(b'S'),
            parse("s", "second"),
            bare(b'S'),
        ])
        .receive(&[bare(b'1'), ready(b'I'), error("42P05"), ready(b'I')])
        .send(&[bind("", "s", &[]), execute(""), bare(b'S')])
        .receive(&[bare(b'2'), text(b'C', "SET"), ready(b'I')])
        .decode();
    assert_eq!(
        found.outline(),
        [
            "prepare first",
            "execute second refused 42P05",
            "execute first"
        ]
    );
}

#[test]
fn a_portal_fetched_in_parts_is_one_execution() {
    let part = [row(&[]), row(&[]), bare(b's'), ready(b'T')];
    let fetching = simple(session(), "begin", b'T')
        .send(&[
            parse("", "select"),
            bind("p", "", &[]),
            execute("p"),
            bare(b'S'),
        ])
        .receive(&[bound(), part.concat()])
        .send(&[execute("p"), bare(b'S')]);
    let last = [row(&[]), text(b'C', "SELECT 1"), ready(b'T')];
    for (answer, line, rows) in [
        (&last[..], "execute select", 3),
        (&part, "execute select abandoned", 4),
    ] {
        let found = simple(fetching.clone().receive(answer), "commit", b'I').decode();
        assert_eq!(
            found.outline(),
            ["execute begin", line, "execute commit", "commit"]
        );
        assert_eq!(found.column("sql.execute", "returned_rows")[1], rows);
    }
}

#[test]
fn a_first_row_alone_opens_no_transaction() {
    let found = (session().send(&[unnamed("select"), bare(b'S')]))
        .receive(&[bound(), row(&[]), bare(b's'), ready(b'I')])
        .decode();
    assert_eq!(found.outline(), ["execute select abandoned"]);
}

#[test]
fn a_sync_inside_a_copy_gets_no_answer() {
    let data = [message(b'd', &[b"1\n"]), bare(b'c'), bare(b'S')];
    let (asked, accepted) = (
        [unnamed("copy t from stdin"), bare(b'S')],
        [bound(), bare(b'G')],
    );
    let waiting = session().send(&asked).receive(&accepted).send(&data);
    let eager = session().send(&asked).send(&data).receive(&accepted);
    for conversation in [waiting, eager] {
        let copied = conversation.receive(&[text(b'C', "COPY 1"), ready(b'I')]);
        let found = simple(copied, "after", b'I').decode();
        assert_eq!(
            found.outline(),
            ["execute copy t from stdin", "execute after"]
        );
        assert_eq!(
            found.column("sql.execute", "affected_rows"),
            json!([1, null])
        );
    }
}

#[test]
fn failed_commits_are_rollbacks() {
    let failed = (simple(session(), "begin", b'T').send(&[text(b'Q', "bad")]))
        .receive(&[error("42601"), ready(b'E')]);
    let found = simple(failed, "commit", b'I').decode();
    assert_eq!(found.outline().last().unwrap(), "rollback commit_failed");

    let deferred = (session().send(&[unnamed("insert"), bare(b'S')])).receive(&[
        bound(),
        text(b'C', "INSERT 0 1"),
        error("23505"),
        ready(b'I'),
    ]);
    assert_eq!(deferred.decode().outline(), ["execute insert 23505"]);
}

#[test]
fn a_lost_connection_ends_its_execution_and_transaction() {
    let found = (simple(session(), "begin", b'T')
        .send(&[text(b'Q', "slow")])
        .lost())
    .decode();
    let expected = [
        "execute begin",
        "execute slow unfinished",
        "rollback connection_lost",
    ];
    assert_eq!(found.outline(), expected);
    assert_eq!(found.column("sql.close", "lost"), json!([true]));
}

#[test]
fn garbage_ends_the_decoding_and_claims_no_outcome() {
    let found = simple(session(), "begin", b'T').receive(&[bare(b'?')]);
    let found = simple(found, "commit", b'I').decode();
    assert_eq!(found.outline(), ["execute begin"]);
    assert!(
        found
            .unreadable()
            .contains("PostgreSQL connection to 127.0.0.1 port 7")
    );
    assert_eq!(found.column("sql.close", "user"), json!(["ann"]));
}

#[test]
fn a_huge_parameter_costs_only_those_after_it() {
    let huge = vec![1; MESSAGE_BYTES];
    let params = [Some(&b"a"[..]), Some(&huge), Some(b"b")];
    let found = (session().send(&[
        parse("", "x"),
        bind("", "", &params),
        execute(""),
        bare(b'S'),
    ]))
    .receive(&[bound(), text(b'C', "INSERT 0 1"), ready(b'I')])
    .decode();
    let params = &found.column("sql.execute", "params")[0];
    assert_eq!(
        (&params[0], &params[1]["len"]),
        (&blob("61"), &json!(MESSAGE_BYTES))
    );
    assert_eq!(params[2], json!({"type": "unknown"}));
    assert_eq!(found.diagnostics[0].0, "sql_request_too_large");
}

#[test]
fn state_is_bounded_and_given_back() {
    let sql = "x".repeat(1 << 19);
    let (mut leaking, mut tidy) = (session(), session());
    for number in 0..=STATE_BYTES / sql.len() {
        let prepare = |before: Conversation| {
            (before.send(&[parse(&format!("s{number}"), &sql), bare(b'S')]))
                .receive(&[bare(b'1'), ready(b'I')])
        };
        leaking = prepare(leaking);
        tidy = (prepare(tidy).send(&[text(b'Q', &format!("deallocate s{number}"))]))
            .receive(&[text(b'C', "DEALLOCATE"), ready(b'I')]);
    }
    assert!(
        leaking
            .decode_in(|| usize::MAX)
            .unreadable()
            .contains("64 MiB")
    );
    assert_eq!(tidy.decode_in(|| usize::MAX).diagnostics, []);
}

#[test]
fn a_forked_child_hears_of_the_connection_and_its_statements() {
    let parent =
        (session().send(&[parse("s", "kept"), bare(b'S')])).receive(&[bare(b'1'), ready(b'I')]);
    let mut decoder = parent.play(|| usize::MAX, &mut Yield::default());
    let mut child = Yield::default();
    decoder.reintroduce(&mut child);
    decoder.feed(
        Direction::Sent,
        &[bind("", "s", &[]), execute("")].concat(),
        &mut child,
    );
    assert_eq!(child.column("sql.connect", "seen_late"), json!([true]));
    assert_eq!(child.outline(), ["execute kept unfinished"]);
}
