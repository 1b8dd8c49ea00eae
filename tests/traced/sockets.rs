//! SQL from a static program's system calls, and from its OpenSSL.

use super::{MUSL, compile_static};
use crate::support::sql::*;
use crate::support::{Database, Program, json};

#[test]
fn signals_cancellation_and_fork_leave_each_statement_logged_once() {
    let database = Database::mariadb();
    database.sql("create user if not exists plain@'127.0.0.1', plain@localhost");
    for flags in [
        &["-static", "-fexceptions"][..],
        &["-static", "-s", MUSL],
        &["-static-pie", "-s"],
    ] {
        let program = Program::compile_with("traced_sockets.c", flags);
        let run = database.watch(&program, BASIC);
        assert_eq!(run.stdout, "cleaned up\n");
        let mut lines = outline(&run);
        assert_eq!(executions(&run, "do 2").len(), 200, "{flags:?}");
        lines.dedup();
        let expected = "connect, execute do 1, execute do sleep(0.05), execute do 2, execute wrong 1064, \
            close, connect seen_late, execute do 3";
        assert_eq!(lines.join(", "), expected);
        assert_eq!(diagnostic_codes(&run), json!([]));
        if flags.contains(&"-fexceptions") {
            let first = executions(&run, "do 1")[0];
            assert_eq!(first["symbol"], "run");
            assert!(
                run.frames(first)
                    .iter()
                    .any(|frame| frame["line"] == program.line("FIRST"))
            );
        }
    }
}

#[test]
fn a_static_client_library_is_read_with_and_without_tls() {
    let libraries = ["-static", "-lmariadb", "-lssl", "-lcrypto", "-lz", "-lm"];
    let program = Program::compile_with("mysql_scenario.c", &libraries);
    let dynamic = Program::compile_with("mysql_scenario.c", &["-lmariadb"]);
    let ways = [
        (&dynamic, "DB_PLAIN"),
        (&program, "DB_PLAIN"),
        (&program, "DB_TLS"),
    ];
    let facts = ways.map(|(program, transport)| {
        let database = Database::mariadb();
        let run = database.offered_to(program.launched(BASIC));
        let run = run.env(transport, "1").run().succeeded();
        assert_nowhere(&run, &database.server.password);
        let all = run.of_type("sql.execute");
        let fields = ["params", "returned_rows", "symbol", "line"].map(|field| column(&all, field));
        (outline(&run), fields, diagnostic_codes(&run))
    });
    assert_eq!(facts[1], facts[0]);
    assert_eq!(facts[2], facts[0]);
}

#[test]
fn sqlite_inside_a_static_program_is_reported_as_unseen() {
    let program = Program::compile_with("sqlite_scenario.c", &["-static", "-lsqlite3", "-lm"]);
    let run = program.launched(BASIC).run().succeeded();
    assert_eq!(diagnostic_codes(&run), json!(["sql_runtime_unseen"]));
    let plain = compile_static("launch_counter.c").launched(BASIC).run();
    assert_eq!(diagnostic_codes(&plain), json!([]));
}
