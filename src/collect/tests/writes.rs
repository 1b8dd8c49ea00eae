//! What watches, writes and stacks look like in the log and the summary.

use object::{Object, ObjectSymbol};
use serde_json::json;

use super::*;
use crate::ring::record::Module;
use crate::ring::write_record::Anomaly;

const BIAS: u64 = 0x5500_0000_0000;
const SOURCE: &str = "\
struct { int port, timeout; } config;
static inline __attribute__((always_inline)) void set(void) { __asm__(\"in_set: nop\"); }
void parse(void) { set(); }
void make(void) { __asm__(\"in_make: nop\"); }
int main(void) { __asm__(\"in_main: nop\"); }
";

/// Compiles the source, and reports it as the program's executable. Returns where its symbols are.
fn load_app(bench: &Bench, program: &mut Program) -> impl Fn(&str) -> u64 + use<> {
    let path = bench.folder().join("app");
    fs::write(bench.folder().join("app.c"), SOURCE).unwrap();
    let compiler = process::Command::new("cc")
        .args(["-g", "-O1", "app.c", "-o", "app"])
        .current_dir(bench.folder())
        .status();
    assert!(compiler.expect("the tests need a C compiler").success());
    let bytes = fs::read(&path).unwrap();
    program.send(module(path.to_str().unwrap(), BIAS));
    move |name| {
        BIAS + object::File::parse(&*bytes)
            .unwrap()
            .symbol_by_name(name)
            .unwrap()
            .address()
    }
}

fn module(path: &str, bias: u64) -> Body {
    Body::ModuleLoad(Module {
        path: path.into(),
        build_id: Vec::new(),
        bias,
        start: bias,
        end: bias + (1 << 20),
        is_executable: bias == BIAS,
    })
}

#[test]
fn a_write_names_its_line_fields_and_stack_after_the_executable_is_deleted() {
    let bench = Bench::new(|options| options.stack_depth = 3);
    let mut program = bench.start(PID, &["app"], false);
    let at = load_app(&bench, &mut program);
    program.send(Body::SnapshotPart {
        offset: 0,
        bytes: vec![80, 0, 0, 0, 30],
    });
    program.send(Body::WatchStart(WatchStart {
        address: at("config"),
        ..watch(1, "config")
    }));
    let mut collector = bench.collector();
    collector.discover();
    collector.drain();
    fs::remove_file(bench.folder().join("app")).unwrap();
    program.send(stack(1, &[at("in_set"), at("in_main") + 1, 0x99]));
    let header = WriteHeader {
        ip: at("in_set"),
        stack: 1,
        ..write_to(1)
    };
    program.store(
        header,
        0,
        &[80, 0, 0, 0, 30, 0, 0, 0],
        &[80, 0, 0, 0, 0, 0, 0, 0],
    );
    program.store(header, 0, &[80, 0, 0, 0], &[80, 0, 0, 0]);
    program.send(Body::WatchEnd {
        key: 1,
        writes: 2,
        skipped: 5,
        checksum: 0xab,
    });
    program.exit(3);
    let summary = collector.finish();

    let events = bench.events();
    assert_eq!(
        types(&events),
        "process.start watch.start stack write write watch.end process.exit"
    );
    let id = "01010101-0101-0101-0101-010101010101";
    assert_has(
        &events[1],
        json!({"variable_id": id, "kind": "global", "size": 8, "snapshot": "500000001e000000"}),
    );
    let frames: Vec<_> = events[2]["frames"]
        .as_array()
        .unwrap()
        .iter()
        .map(|f| json!([f["symbol"], f["line"], f["inlined"]]))
        .collect();
    assert_eq!(
        json!(frames),
        json!([["set", 2, true], ["parse", 3, null], ["main", 5, null]])
    );
    assert_has(
        &events[3],
        json!({"name": "config", "variable_ids": [id], "tid": TID, "pid": PID, "via": "instruction"}),
    );
    assert_has(
        &events[3],
        json!({"page_base": "0x70001000", "fault_addr": "0x70001008", "symbol": "set", "line": 2, "origin": null}),
    );
    assert_has(
        &events[3]["deltas"][1],
        json!({"offset": 4, "len": 4, "old": "1e000000", "new": "00000000"}),
    );
    assert_has(
        &events[3]["deltas"][1],
        json!({"field": "config.timeout", "old_value": 30, "new_value": 0}),
    );
    assert_eq!(events[3]["post_checksum"], events[4]["pre_checksum"]);
    assert_has(
        &events[5],
        json!({"writes": 2, "skipped": 5, "checksum": "00000000000000ab"}),
    );
    assert_has(
        &events[6],
        json!({"code": 3, "signal": null, "written": 6, "skipped": 5, "dropped": 0}),
    );

    let config = &summary.variables[0];
    let change = config.last_change.as_ref().unwrap();
    assert_eq!(
        [&change.field, &change.old, &change.new],
        ["config.timeout", "30", "0"]
    );
    assert_eq!(
        (
            config.writes,
            config.skipped,
            &config.writers[0].threads[..]
        ),
        (2, 5, &[TID][..])
    );
    assert_eq!(config.writers[0].author.place.line, Some(2));
    assert!(bench.is_tidy());
}

#[test]
fn library_kernel_and_unknown_writers_are_told_apart() {
    let bench = Bench::new(|options| options.stack_depth = 0);
    let mut program = bench.start(PID, &["app"], false);
    let at = load_app(&bench, &mut program);
    program.send(module("/usr/lib/libgone.so", 0x1000));
    program.send(Body::WatchStart(WatchStart {
        track_threads: false,
        ..watch(1, "a\"\n")
    }));
    program.send(stack(1, &[0x1234, at("in_main") + 1]));
    for via in [Via::Instruction, Via::Syscall(0), Via::Diff] {
        program.count_to(
            WriteHeader {
                via,
                stack: 1,
                truncated: true,
                ..write_to(1)
            },
            1,
        );
    }
    program.exit(0);
    let summary = bench.collect();

    let events = bench.events();
    let writes = of_type(&events, "write");
    assert_has(
        writes[0],
        json!({"name": "a\"\n", "tid": null, "stack_id": null, "truncated": true, "symbol": null}),
    );
    assert_has(
        writes[0],
        json!({"module": "/usr/lib/libgone.so", "module_offset": "0x234"}),
    );
    assert_has(&writes[0]["origin"], json!({"symbol": "main", "line": 5}));
    assert_has(
        writes[1],
        json!({"via": "syscall", "syscall": "read", "origin": writes[0]["origin"]}),
    );
    assert_has(
        writes[2],
        json!({"via": "diff", "ip": null, "origin": null}),
    );
    assert_eq!(writes[2]["suspect"]["ip"], "0x1234");
    assert_eq!(summary.diagnostics[0].code, "no_symbols");
    let through: Vec<_> = summary.variables[0]
        .writers
        .iter()
        .map(|writer| writer.author.through.as_deref().unwrap())
        .collect();
    assert_eq!(through, ["libgone.so+0x234", "read", "diff"]);
}

#[test]
fn an_anomaly_tells_where_its_block_came_from_and_went() {
    let bench = Bench::new(|_| {});
    let mut program = bench.start(PID, &["app"], false);
    let at = load_app(&bench, &mut program);
    program.send(stack(1, &[0x99, at("in_make") + 1]));
    for key in 1..=10_000 {
        if key % 200 == 0 {
            let mut collector = bench.collector();
            collector.attach(program.producer.path()).unwrap();
            collector.drain();
        }
        let name = if key == 10_000 {
            "heap:make".into()
        } else {
            format!("dull{key}")
        };
        program.send(Body::WatchStart(WatchStart {
            kind: WatchKind::Heap,
            stack: 1,
            ..watch(key, &name)
        }));
    }
    program.send(stack(1, &[at("in_main")]));
    program.send(Body::WatchFreed {
        key: 10_000,
        stack: 1,
    });
    for anomaly in [Anomaly::AfterFree, Anomaly::AfterFree, Anomaly::Overflow] {
        program.store(
            WriteHeader {
                anomaly: Some(anomaly),
                ..write_to(10_000)
            },
            -1,
            &[0],
            &[7],
        );
    }
    program.exit(0);
    let summary = bench.collect();

    let events = bench.events();
    let write = of_type(&events, "write")[0];
    assert_eq!(
        json!([
            write["anomaly"],
            write["allocated_at"]["line"],
            write["freed_at"]["line"]
        ]),
        json!(["after_free", 4, 5])
    );
    let anomalies = &summary.variables[0].anomalies;
    assert_eq!(
        anomalies
            .iter()
            .map(|a| (a.kind, a.count))
            .collect::<Vec<_>>(),
        [("after_free", 2), ("overflow", 1)]
    );
    assert_eq!(anomalies[0].first.field, "heap:make-1");
}

#[test]
fn redaction_leaves_nothing_of_a_sql_buffer_or_the_command_line() {
    let bench = Bench::new(|options| options.redact = true);
    let mut program = bench.start(
        PID,
        &["mysql", "-pswordfish", "-e", "select 'swordfish'"],
        false,
    );
    program.send(Body::SnapshotPart {
        offset: 0,
        bytes: b"swordfis".into(),
    });
    program.send(Body::WatchStart(WatchStart {
        kind: WatchKind::SqlParam,
        checksum: 9,
        ..watch(1, "param")
    }));
    program.store(write_to(1), 0, b"swordfis", b"swordfit");
    program.send(Body::WatchEnd {
        key: 1,
        writes: 1,
        skipped: 0,
        checksum: 9,
    });
    program.exit(0);
    let summary = bench.collect();

    let events = bench.events();
    assert_eq!(
        events[0]["argv"],
        json!(["mysql", "-p***", "-e", "select ***"])
    );
    assert_has(
        &events[1],
        json!({"snapshot": null, "checksum": null, "redacted": true}),
    );
    assert_has(
        &events[2],
        json!({"deltas": [{"offset": 0, "len": 8, "old": null, "new": null}], "post_checksum": null}),
    );
    assert_has(&events[3], json!({"checksum": null}));
    assert_eq!(summary.variables[0].last_change.as_ref().unwrap().new, "?");
}

#[test]
fn a_variable_with_its_own_folder_gets_a_whole_log_there() {
    let bench = Bench::new(|_| {});
    let side = bench.folder().join("side");
    let mut program = bench.start(PID, &["app"], false);
    program.send(stack(1, &[0x1234]));
    for (key, folder) in [
        (1, &*side),
        (2, bench.folder()),
        (3, &bench.run.path().join("run.json")),
    ] {
        program.send(Body::WatchStart(WatchStart {
            output_dir: Some(folder.into()),
            ..watch(key, "counter")
        }));
        program.count_to(
            WriteHeader {
                stack: 1,
                ..write_to(key)
            },
            key.into(),
        );
    }
    program.exit(0);
    assert_eq!(bench.collect().diagnostics[0].code, "output_dir");

    let events = read_log(&side.join(format!("latest/events-{PID}.jsonl")));
    assert_eq!(
        types(&events),
        "process.start watch.start stack write watch.end process.exit"
    );
    assert!(side.join("latest/run.json").exists());
    assert_eq!(stored_values(&bench.events()), [2, 3]);
}

#[test]
fn a_spec_that_never_matched_is_reported_before_the_exit() {
    let bench = Bench::new(|options| {
        options.watch = ["main", "confg"]
            .map(|spec| crate::config::WatchSpec::parse(spec).unwrap())
            .into()
    });
    let mut program = bench.start(PID, &["app"], false);
    drop(load_app(&bench, &mut program));
    bench.run.control().unwrap().mark_matched(0);
    program.exit(0);
    let mut collector = bench.collector();
    collector.note_exit(PID, Some(0), None);
    let app = bench.folder().join("app");
    collector.report_unmatched(&app);
    assert_eq!(collector.finish().diagnostics.len(), 1);

    let events = bench.events();
    assert_eq!(types(&events), "process.start diagnostic process.exit");
    assert_eq!(
        events[1]["message"],
        format!(
            "nothing matched --watch confg in {}; nearest: config",
            app.display()
        )
    );
}
