//! The log against the server's own.

use super::*;
use crate::support::Value;

/// The server logs a prepared statement with its parameters filled in.
fn filled_in(execution: &Value) -> String {
    let literal = |value: &Value| {
        value
            .as_str()
            .map_or(value.to_string(), |text| format!("'{text}'"))
    };
    let literals = execution["params"]
        .as_array()
        .unwrap()
        .iter()
        .map(literal)
        .chain([String::new()]);
    text(execution)
        .split('?')
        .zip(literals)
        .map(|(part, literal)| format!("{part}{literal}"))
        .collect()
}

#[test]
fn sysbench_is_logged_as_the_server_saw_it_prepared_or_not() {
    for (mode, flags) in [
        ("auto", BASIC),
        ("disable", BASIC),
        ("auto", DETAILED),
        ("disable", DETAILED),
    ] {
        let database = Database::mariadb();
        let (server, name) = (database.server, &database.name);
        // The log is the whole server's, so the runs are told apart by their database.
        database.sql("set global log_output = 'TABLE'; set global general_log = 1");
        let sysbench = Program::system("sysbench").args([
            "oltp_read_write".into(),
            "--table-size=200".into(),
            "--range-size=5".into(),
            "--mysql-host=127.0.0.1".into(),
            format!("--mysql-port={}", server.port),
            format!("--mysql-user={}", server.user),
            format!("--mysql-password={}", server.password),
            format!("--mysql-db={name}"),
        ]);
        database
            .offered_to(sysbench.args(["prepare"]).alone())
            .run()
            .succeeded();
        let since = database.sql("select connection_id()");
        let work = sysbench.args([
            &format!("--db-ps-mode={mode}"),
            "--threads=2",
            "--events=40",
            "--time=0",
            "run",
        ]);
        let run = database.watch(&work, flags);
        let servers = database.sql(&format!(
            "set @reader = connection_id();
            select argument from mysql.general_log where command_type in ('Query', 'Execute') and thread_id in
            (select thread_id from mysql.general_log where command_type = 'Connect' and argument like '% on {name} using %'
            and thread_id > {since} and thread_id <> @reader)"
        ));
        let mut servers: Vec<_> = servers.lines().collect();
        let mut ours: Vec<_> = run
            .of_type("sql.execute")
            .into_iter()
            .map(filled_in)
            .collect();
        ours.sort();
        servers.sort();
        assert!(ours.len() >= 40 * 20, "{}", ours.len());
        assert_eq!(ours, servers, "{mode}");
        assert_eq!(run.of_type("sql.commit").len(), 40);
        assert_nowhere(&run, &server.password);
    }
}
