//! The throwaway database servers that other tests rely on.

use crate::support::{Database, Invocation, Program, project_path, staged};

#[test]
fn both_servers_ask_for_a_password_and_offer_tls() {
    let psql = Program::system("psql").args(["-XAtc", "table pg_stat_ssl"]);
    let mariadb = Program::system("mariadb").args(["--no-defaults", "--ssl", "-umemwatch"]);
    let mariadb = mariadb.args(["-e", "show status like 'ssl_version'"]);
    for (database, shell, password) in [
        (Database::postgresql(), psql, "PGPASSWORD"),
        (Database::mariadb(), mariadb, "MYSQL_PWD"),
    ] {
        assert_eq!(database.sql("select 1, 'a'"), "1\ta\n");
        let run = database.offered_to(shell.alone()).run().succeeded();
        assert!(run.stdout.contains("TLSv1."), "{}", run.stdout);
        let refused = database.offered_to(shell.alone()).env(password, "wrong");
        assert_ne!(refused.run().status, 0);
    }
}

#[test]
fn a_server_needs_no_root_and_goes_with_its_command() {
    let script = staged(&project_path("scripts/database.sh"));
    let command = r#"psql -XAtc "select '$DB_FOLDER'"; exit 7"#;
    let invocation = Invocation::new(script).args(["postgresql", "sh", "-c", command]);
    let run = invocation.timeout(120).run();
    assert_eq!(run.status, 7, "{}", run.stderr);
    assert!(run.stdout.starts_with("/tmp/"), "{}", run.stdout);
    assert!(!std::fs::exists(run.stdout.trim()).unwrap());
}
