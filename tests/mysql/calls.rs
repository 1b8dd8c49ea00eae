//! Each form of request is logged once, with its true outcome.

use super::*;

#[test]
fn events_name_the_server_and_the_calling_line_also_in_a_static_copy() {
    for library in [
        &["-lmariadb"][..],
        &["-l:libmariadb.a", "-lssl", "-lcrypto", "-lz", "-lm"],
    ] {
        let (program, database) = (
            Program::compile_with("mysql_scenario.c", library),
            Database::mariadb(),
        );
        let run = database.watch(&program, &["--stack-depth=0"]);
        let connect = run.only("sql.connect");
        let address = [
            "source",
            "database",
            "user",
            "server_address",
            "server_port",
            "line",
        ]
        .map(|field| &connect[field]);
        assert_eq!(
            json!(address),
            json!([
                "libmysql",
                database.name,
                "memwatch",
                "127.0.0.1",
                database.server.port,
                program.line("CONNECT")
            ])
        );
        assert_eq!(
            executions(&run, "insert")[0]["line"],
            program.line("INSERT")
        );
        assert_eq!(run.only("sql.commit")["line"], program.line("COMMIT"));
        assert_nowhere(&run, &database.server.password);
    }
}

#[test]
fn split_calls_several_results_and_streams() {
    let runs = in_each_mode("text");
    for run in &runs {
        assert_outline(
            run,
            "
            connect
            execute select 'too early' 2014
            execute select 1
            batch_start script
            execute create table t(a int)
            execute insert into t values (1), (2)
            execute select * from t
            execute select nothing 1054
            batch_end script
            execute create procedure p() begin select 1; select * from t; end
            execute call p()
            execute select a from t
            execute select a from t abandoned
            close",
        );
        let rows = column(&run.of_type("sql.execute"), "returned_rows");
        assert_eq!(rows, json!([null, 1, null, null, 2, null, null, 3, 2, 1]));
    }
    assert_eq!(
        runs.each_ref().map(diagnostic_codes),
        [json!([]), json!(["sql_result_streamed"])]
    );
}

#[test]
fn nonblocking_calls_are_placed_where_they_started() {
    for run in in_each_mode("nonblocking") {
        let line = |marker| calls("").line(marker);
        assert_eq!(texts(&run), ["select sleep(0.02)", "do sleep(0.02)"]);
        assert_eq!(
            column(&run.of_type("sql.execute"), "line"),
            json!([line("QUERY"), line("EXECUTE")])
        );
        assert_eq!(
            column(&run.of_type("sql.connect")[1..], "line"),
            json!([line("CONNECT")])
        );
    }
}

#[test]
fn prepared_statements_with_long_data_arrays_and_each_way_to_fetch() {
    let runs = in_each_mode("prepared");
    for run in &runs {
        assert_outline(
            run,
            "
            connect
            execute create table t(id int primary key, at datetime, note text)
            prepare insert into t values (?, ?, ?)
            execute insert into t values (?, ?, ?)
            execute selec refused 1064
            batch_start bulk
            execute insert into t(id, note) values (?, ?)
            execute insert into t(id, note) values (?, ?)
            batch_end bulk
            prepare select * from t order by id
            execute select * from t order by id
            execute select * from t order by id
            execute select * from t order by id abandoned
            close",
        );
        assert_eq!(
            column(&executions(run, "insert"), "params"),
            json!([
                [-1, "2024-02-29 01:00:00", "in pieces"],
                [1, "one"],
                [2, null]
            ])
        );
        assert_eq!(
            column(&executions(run, "select"), "returned_rows"),
            json!([3, 3, 1])
        );
    }
    let (run, selects) = (&runs[1], executions(&runs[1], "select"));
    assert_eq!(runs[0].stdout, run.stdout);
    assert_eq!(
        rows_of(run, selects[0]),
        json!([
            [-1, "2024-02-29 01:00:00", "in pieces"],
            [1, null, "one"],
            [2, null, null]
        ])
    );
    let sought = run.matching(
        "sql.result_row_written",
        "cursor_id",
        selects[1]["cursor_id"].clone(),
    );
    assert_eq!(
        (column(&sought, "row"), column(&sought, "row_key")),
        (json!([1]), json!([{"id": 1}]))
    );
    assert!(run.of_type("write").is_empty());
}

#[test]
fn transactions_end_as_the_server_ended_them() {
    for run in in_each_mode("transactions") {
        // It depends on whether the server's reset or its end of file comes first.
        let code = &executions(&run, "COMMIT")[0]["error"]["code"];
        assert!(*code == 2006 || *code == 2013, "{code}");
        assert_outline(
            &run,
            &format!(
                "
            connect
            execute create table t(a int)
            execute SET autocommit=0
            execute insert into t values (1)
            commit implicit
            execute create table u(a int)
            execute insert into t values (2)
            rollback reset
            close
            connect
            execute begin
            execute set idle_transaction_timeout = 1
            execute COMMIT {code}
            rollback connection_lost uncertain
            close lost"
            ),
        );
    }
}

#[test]
fn a_compressed_connection_that_reconnects_by_itself() {
    for run in in_each_mode("reconnecting") {
        let succeeded = run.matching("sql.execute", "error", json!(null));
        let mut ours = succeeded.iter().filter(|execution| {
            text(execution).starts_with("do ") && execution["outcome"].is_null()
        });
        let [first, second, again, last] = std::array::from_fn(|_| *ours.next().unwrap());
        assert_eq!(
            [first, second, again, last].map(text),
            ["do 'first'", "do 'first'", "do 'again'", "do 'last'"]
        );
        assert_eq!(ours.count(), 0);
        assert_ne!(first["connection_id"], second["connection_id"]);
        assert_eq!(
            column(&[again, last], "connection_id"),
            column(&[second, second], "connection_id")
        );
        assert_eq!(
            column(&run.of_type("sql.close"), "lost"),
            json!([null, true, null])
        );
        assert_eq!(diagnostic_codes(&run), json!([]));
    }
}

#[test]
fn passwords_stay_out_wherever_they_are_put() {
    for run in in_each_mode("secrets") {
        assert_eq!(outline(&run)[1], "connect 1045");
        assert_eq!(
            texts(&run),
            ["alter user nobody identified by ?", "select password(?)"]
        );
        assert_nowhere(&run, "hunter2");
    }
}
