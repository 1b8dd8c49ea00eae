//! `report`, `who`, `tail`, `verify`, `runs` and `rerun` on sound runs.

use super::*;

#[test]
fn report_finds_each_kind_of_trouble_with_its_place() {
    let (program, run) = (shop(), shop_run());
    let report = &answer(&run, &["report", "--long-transaction=20"])[0];
    assert_eq!(report["events"], run.events().len());
    assert_eq!(
        report["findings"],
        json!({"overflow": 1, "after-free": 0, "shared-field": 1, "n-plus-one": 1,
            "failed-statement": 1, "long-transaction": 1, "crash": 0, "unseen": 0})
    );
    let writer = &report["variables"][0]["writers"][0];
    assert_eq!(
        json!([writer["line"], writer["count"]]),
        json!([program.line("SELL"), 40])
    );
    assert_eq!(report["anomalies"][0]["line"], program.line("PAST"));
    assert_eq!(report["shared_fields"][0]["field"], "shop.stock");
    let pattern = &report["n_plus_one"][0];
    assert_eq!(
        json!([pattern["line"], pattern["executions"], pattern["after"]]),
        json!([program.line("LOOK_UP"), 6, "select id from items"])
    );
    let statements = report["statements"].as_array().unwrap();
    let inserts = statements
        .iter()
        .find(|found| found["errors"] == 1)
        .unwrap();
    assert_eq!(inserts["count"], 7);
    assert!(inserts["p95_ns"].as_u64().unwrap() > 0);
}

#[test]
fn fail_on_decides_the_status() {
    let run = shop_run();
    for (kinds, status) in [
        ("after-free,crash", 0),
        ("overflow", 1),
        ("any", 1),
        ("typo", 125),
    ] {
        assert_eq!(
            reader(&run, &["report", "--fail-on", kinds]).run().status,
            status
        );
    }
    let sampled = shop().launched(&["--watch=shop", "--sample=10"]).run();
    assert_eq!(
        reader(&sampled, &["report", "--fail-on=unseen"])
            .run()
            .status,
        1
    );
}

#[test]
fn who_gives_the_history_and_any_moment() {
    let run = shop_run();
    let history = reader(&run, &["who", "shop.sold"]).run().succeeded().stdout;
    assert!(
        history.contains("0 → 154") && !history.contains("// SELL"),
        "{history}"
    );
    let sources = project_path("tests/programs");
    let with_source = std::process::Command::new(memwatch())
        .args(["who", "shop.sold", "--source-root"])
        .args([sources, run.run_folder()])
        .output();
    assert!(
        String::from_utf8(with_source.unwrap().stdout)
            .unwrap()
            .contains("// TOTAL")
    );
    let first = run.writes("shop")[0]["event_id"].as_str().unwrap();
    let fields = &answer(&run, &["who", "shop", "--at", first])[0]["fields"];
    assert_eq!(
        json!([fields[0]["value"], fields[1]["value"]]),
        json!([499, 0])
    );
    assert_eq!(reader(&run, &["who", "nothing"]).run().status, 1);
}

#[test]
fn tail_filters() {
    let run = shop_run();
    let thread = run.writes("shop")[0]["tid"].to_string();
    let writes =
        |filter: &[&str]| answer(&run, &[&["tail", "--type=write"], filter].concat()).len();
    assert_eq!(writes(&["--variable=shop.stock"]), 40);
    assert_eq!(writes(&["--variable=shop", "--thread", &thread]), 20);
    assert_eq!(
        writes(&["--variable=shop", "--file=*shop.c", "--last=3"]),
        3
    );
    assert_eq!(writes(&["--file=other.c"]), 0);
}

/// A shell that waits, with some writes behind it, until the file `go` exists.
pub fn waiting_shell() -> Running {
    let script = "echo ready; until [ -e go ]; do read -t 0.05 <> <(:); done\n:\n:";
    let running = Program::shell(script)
        .launched(&["--watch=line_number"])
        .spawn();
    running.wait_for_output("ready");
    running
}

#[test]
fn tail_follows_a_live_run_to_its_end() {
    let running = waiting_shell();
    let tail = Invocation::new(memwatch()).args(["tail", "--json", "--type=write"]);
    let tail = tail.in_folder(&running.folder).spawn();
    tail.wait_for_output("line_number");
    std::fs::write(running.folder.join("go"), "").unwrap();
    let run = running.wait().succeeded();
    assert_eq!(
        json_lines(&tail.wait().succeeded()).len(),
        run.of_type("write").len()
    );
}

#[test]
fn escape_codes_never_reach_the_terminal() {
    let run = shop_run();
    for args in [
        &["report"][..],
        &["tail"],
        &["runs"],
        &["rerun", "--dry-run"],
    ] {
        let shown = reader(&run, args).run().succeeded();
        assert!(
            !(shown.stdout.clone() + &shown.stderr).contains('\x1b'),
            "{args:?}"
        );
    }
    assert!(reader(&run, &["tail"]).run().stdout.contains("[2J"));
}

#[test]
fn rerun_adds_a_watch_and_runs_lists_both() {
    let mut run = shop_run();
    let plan = reader(&run, &["rerun", "--watch=db", "--dry-run"])
        .run()
        .succeeded()
        .stdout;
    assert!(
        plan.ends_with("watching shop, heap:make_label, db\n"),
        "{plan}"
    );
    reader(&run, &["rerun", "--watch=db"]).run().succeeded();
    run.reload();
    assert_eq!(
        (run.writes("shop").len(), run.writes("db").is_empty()),
        (41, false)
    );
    let listed = answer(&run, &["runs"]);
    let latest: Vec<_> = listed
        .iter()
        .filter(|found| found["is_latest"] == true)
        .collect();
    assert_eq!((listed.len(), latest.len()), (2, 1));
    assert_eq!(latest[0]["command"][1], HOSTILE);
}

#[test]
fn a_stored_run_of_format_1_is_read_whole() {
    let fixture = staged_folder(&project_path("tests/fixtures/format-1/whole"));
    let read = |command| {
        Invocation::new(memwatch())
            .args([command, "--json"])
            .args([&fixture])
            .run()
            .succeeded()
    };
    assert_eq!(json_lines(&read("verify"))[0]["complete"], true);
    let report = &json_lines(&read("report"))[0];
    assert_eq!(
        json!([
            report["findings"]["overflow"],
            report["by_type"]["sql.execute"]
        ]),
        json!([1, 5])
    );
}
