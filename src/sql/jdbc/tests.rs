use super::*;

#[test]
fn a_url_gives_its_place_and_never_its_password() {
    let parts = |system, url| {
        let connect = describe(system, url);
        assert!(!format!("{connect:?}").contains("s3"), "{connect:?}");
        let port = connect.server_port.map(|port| port.to_string());
        let parts = [connect.user, connect.server_address, port, connect.database];
        parts.map(|part| part.unwrap_or("-".into())).join(" ")
    };
    use DbSystem::*;
    for (system, url, expected) in [
        (
            Postgresql,
            "jdbc:postgresql://db:99/shop?password=s3&user=ann",
            "ann db 99 shop",
        ),
        (Postgresql, "jdbc:postgresql:shop", "- localhost 5432 shop"),
        (Postgresql, "jdbc:postgresql://[::1]/", "- ::1 5432 -"),
        (Postgresql, "jdbc:postgresql://a:1,b:2/shop", "- - - shop"),
        (Mysql, "jdbc:mariadb:sequential://db/shop", "- db 3306 shop"),
        (Mysql, "jdbc:mysql://ann:s3/@x@db:7/shop", "ann db 7 shop"),
        (Mysql, "jdbc:mysql://ann:s3?x@db/shop", "- - - -"),
        (
            Mysql,
            "jdbc:mysql://(host=db,password=s3)/shop",
            "- - - shop",
        ),
        (
            Mysql,
            "jdbc:mariadb://x/shop?localSocket=/run/db",
            "- /run/db - shop",
        ),
        (Sqlite, "jdbc:sqlite:/data/a.db?key=s3", "- - - /data/a.db"),
        (Sqlite, "jdbc:sqlite::memory:", "- - - :memory:"),
        (Mysql, "", "- - - -"),
    ] {
        assert_eq!(parts(system, url), expected, "{url}");
    }
}

#[test]
fn each_entry_of_a_failed_batch_gets_what_the_driver_tells() {
    let error = SqlError {
        code: None,
        sqlstate: None,
        message: String::new(),
    };
    let endings = |counts: &[i64]| {
        let outcome = Outcome::Batch(counts.to_vec(), Some(error.clone()));
        [0, 1, 2].map(|index| match outcome.of_entry(index).0 {
            Ending::Done => "done",
            Ending::Skipped => "skipped",
            _ => "failed",
        })
    };
    assert_eq!(endings(&[1]), ["done", "failed", "skipped"]);
    assert_eq!(endings(&[1, -3, -2]), ["done", "failed", "done"]);
    assert_eq!(endings(&[]), ["failed"; 3]);
}
