//! The log against the server's own.

use std::fs;

use super::*;

/// What the server ran for this database, from its lines `database|pid|LOG:  …`.
fn server_log(database: &Database) -> Vec<String> {
    let log = fs::read_to_string(database.server.folder.join("server.log")).unwrap();
    let statement = |entry: &str| {
        let message = entry
            .strip_prefix(&format!("{}|", database.name))?
            .split_once("|LOG:  ")?
            .1;
        let (kind, text) = message.split_once(": ")?;
        (kind == "statement" || kind.starts_with("execute ")).then(|| text.trim().to_owned())
    };
    log.replace("\n\t", " ")
        .lines()
        .filter_map(statement)
        .collect()
}

#[test]
fn pgbench_is_logged_as_the_server_saw_it_in_each_protocol() {
    for (protocol, flags) in [
        ("simple", BASIC),
        ("extended", BASIC),
        ("prepared", BASIC),
        ("prepared", DETAILED),
    ] {
        let (database, pgbench) = (Database::postgresql(), Program::system("pgbench"));
        database
            .offered_to(pgbench.args(["-iq", "-Idtp"]).alone())
            .run()
            .succeeded();
        database.sql("insert into pgbench_branches values (1, 0); insert into pgbench_tellers select generate_series(1, 10), 1, 0;
            insert into pgbench_accounts select generate_series(1, 100000, 100), 1, 0");
        let command = pgbench
            .args(["-M", protocol, "-c4", "-j2", "-t50"])
            .launched(flags);
        let run = database
            .offered_to(command)
            .env("PGOPTIONS", "-c log_statement=all")
            .run()
            .succeeded();
        let mut ours: Vec<_> = texts(&run)
            .iter()
            .map(|text| text.replace('\n', " "))
            .collect();
        let mut servers = server_log(&database);
        ours.sort();
        servers.sort();
        assert!(ours.len() > 4 * 50 * 7, "{}", ours.len());
        assert_eq!(ours, servers, "{protocol}");
        assert_eq!(run.matching("sql.commit", "statement_count", 7).len(), 200);
        let updates = column(&executions(&run, "UPDATE pgbench_tellers"), "fingerprint");
        assert_eq!(updates, json!(vec![&updates[0]; 200]));
    }
}
