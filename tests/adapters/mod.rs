//! The adapters for C, Rust and Python, each with the library and without it.

use std::path::PathBuf;
use std::process::Command;
use std::sync::LazyLock;

use crate::support::*;

fn changes(run: &Outcome, name: &str) -> Value {
    let change = |write: &&Value| {
        let delta = &write["deltas"][0];
        json!([delta["field"], delta["old_value"], delta["new_value"]])
    };
    run.writes(name).iter().map(change).collect()
}

#[test]
fn the_c_macros_watch_and_do_nothing_alone() {
    Program::compile_with("adapter_macros.c", &["-Wextra", "-Wpedantic", "-O2"]);
    let program = Program::compile_with("adapter_macros.c", &["-no-pie"]);
    for run in program.watched_every_way(&[]) {
        assert_eq!(run.stdout, "42\n");
        assert_eq!(changes(&run, "config"), json!([["config.port", 0, 80]]));
        assert_eq!(
            changes(&run, "pair"),
            json!([["pair[1]", 0, -1], ["pair[1]", -2, -3]])
        );
        assert_eq!(changes(&run, "depth"), json!([["depth", 41, 42]]));
        assert_eq!(run.writes("depth")[0]["line"], program.line("LOCAL"));
        assert!(
            run.only("diagnostic")["message"]
                .to_string()
                .contains("unmoved is not watched")
        );
    }
}

fn with_rust_adapter(source: &str) -> Program {
    static EXTERN: LazyLock<String> = LazyLock::new(|| {
        let library = new_stage_folder().join("libmemwatch_adapter.rlib");
        let mut rustc = Command::new("rustc");
        rustc.args([
            "--edition=2024",
            "--crate-type=lib",
            "--crate-name=memwatch_adapter",
            "-o",
        ]);
        must_succeed(
            rustc
                .arg(&library)
                .arg(project_path("adapters/rust/src/lib.rs")),
        );
        format!("memwatch_adapter={}", library.display())
    });
    Program::compile_with(source, &["--extern", &EXTERN])
}

#[test]
fn rust_watches_and_traces_and_does_nothing_alone() {
    let program = with_rust_adapter("adapter_watched.rs");
    for run in program.watched_on_each_engine(&[]) {
        assert_eq!(run.stdout, "[0, 0, -4]\n");
        assert_eq!(
            changes(&run, "table"),
            json!([["table[2]", 0, -1], ["table[2]", -2, -3]])
        );
        let first = run.writes("table")[0];
        assert_eq!(
            (&first["line"], first.get("tid")),
            (&json!(program.line("STORE")), None)
        );
    }
}

#[test]
fn the_rust_example_finds_the_byte_too_many() {
    let program = with_rust_adapter("../../adapters/rust/examples/binding.rs");
    let run = program.launched(&[]).run().succeeded();
    assert_eq!(
        run.stdout,
        "strcpy wrote 1 byte past the name\nlocked: false\n"
    );
    assert_eq!(
        run.writes("account").last().unwrap()["origin"]["line"],
        program.line("RENAME")
    );
}

/// The folder into which pip has installed the package.
fn python_package() -> PathBuf {
    let (source, target) = (
        staged_folder(&project_path("adapters/python")),
        new_stage_folder(),
    );
    let mut pip = Command::new("/usr/bin/python3");
    pip.args([
        "-m",
        "pip",
        "install",
        "--no-index",
        "--no-build-isolation",
        "--target",
    ]);
    must_succeed(
        pip.arg(target.join("packages"))
            .arg(source)
            .env("CFLAGS", "-Wall -Werror"),
    );
    staged_folder(&target.join("packages"))
}

#[test]
fn python_values_and_buffers_are_watched_with_their_lines() {
    let (program, package) = (
        Program::script("python3", "adapter_values.py"),
        python_package(),
    );
    let alone = program
        .alone()
        .env("PYTHONPATH", &package)
        .run()
        .succeeded();
    assert_eq!(alone.stdout.lines().count(), 5, "{}", alone.stdout);
    assert!(alone.stdout.ends_with(
        "5 2.50 102 b'\\x02\\x00\\x00' 1 True AÑO bytearray(b'\\x07\\x00\\x00\\x00resized')\n"
    ));
    for engine in ENGINES {
        let run = program
            .watched(engine, &[])
            .env("PYTHONPATH", &package)
            .run();
        run.assert_same_as(&alone);
        let origin = |name| run.writes(name).last().unwrap()["origin"].clone();
        assert_eq!(changes(&run, "total"), json!([["total", 1, 5]]));
        assert_eq!(origin("total")["line"], program.line("ADD"));
        assert!(
            origin("total")["file"]
                .as_str()
                .unwrap()
                .ends_with("adapter_values.py")
        );
        assert_eq!(changes(&run, "rate"), json!([["rate", 0.5, 2.5]]));
        assert_eq!(run.writes("rate")[0].get("tid"), None);
        assert_eq!(run.matching("watch.start", "name", "name").len(), 2);
        assert!(
            run.writes("blob")
                .iter()
                .any(|write| write["truncated"] == true)
        );
        assert_eq!(origin("flag")["line"], program.line("MEMSET"));
        assert!(!run.matching("read", "name", "flag").is_empty());
        assert_eq!(run.stored_numbers("data"), [0, 2]);
        // For an array in Fortran order, NumPy stores every element back.
        assert_eq!(changes(&run, "grid")[3], json!(["grid[3]", 0.0, 1.5]));
        assert_eq!(
            json!([origin("grid")["symbol"], origin("grid")["line"]]),
            json!(["größe", program.line("PUT")])
        );
        assert_eq!(
            changes(&run.with_output("apart"), "shorts"),
            json!([["shorts[1]", 2, -2]])
        );
    }
}
