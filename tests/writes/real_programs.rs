//! Programs that came with the system.

use crate::support::{Invocation, Program, address};

/// Builtins only: another program could have a variable at the same address.
const SCRIPT: &str = r#"
total=0
for ((i = 0; i < 20; i++)); do
  total=$((total + $(echo "$i")))
done
twice() { echo "$1$1"; }
(twice "$total") | while read -r word; do echo "$word at line $LINENO"; done
"#;

fn without_randomization() -> std::io::Result<()> {
    // SAFETY: it passes no memory.
    unsafe { libc::personality(libc::ADDR_NO_RANDOMIZE as _) };
    Ok(())
}

/// `None` where the machine has no breakpoints to give, as in most containers.
fn count_with_breakpoint(address: u64) -> Option<usize> {
    let event = format!("mem:{address:#x}/4:w:u");
    let perf = Invocation::new(Program::system("perf").path).args([
        "stat",
        "-x,",
        "-e",
        &event,
        "/bin/bash",
        "-c",
        SCRIPT,
    ]);
    let report = perf.before_exec(without_randomization).run().stderr;
    let count = report
        .lines()
        .find(|line| line.contains(",mem:"))
        .and_then(|line| line.split(',').next()?.parse().ok());
    if count.is_none() {
        std::io::Write::write_all(
            &mut std::io::stderr(),
            format!("no hardware breakpoint to compare with: {report}\n").as_bytes(),
        )
        .unwrap();
    }
    count
}

#[test]
fn bash_runs_unchanged_and_a_hardware_breakpoint_counts_the_same() {
    let bash = Program::shell(SCRIPT);
    let flags = ["--watch", "line_number"];
    let fixed = bash
        .watched("mprotect", &flags)
        .before_exec(without_randomization)
        .run();
    let logged = fixed.writes("line_number").len();
    assert!(logged > 200, "{logged} writes");
    if let Some(counted) =
        count_with_breakpoint(address(&fixed.of_type("watch.start")[0]["address"]))
    {
        assert_eq!(logged, counted);
    }
    for run in bash.watched_in_every_mode(&flags) {
        assert_eq!(run.stdout, "190190 at line 7\n");
        assert_eq!(run.writes("line_number").len(), logged);
        assert_eq!(run.logs().len(), 23);
        assert!(run.replay_all().iter().all(|variable| variable.ended));
        assert_eq!(run.of_type("diagnostic"), [&serde_json::Value::Null; 0]);
    }
}

#[test]
fn python_runs_unchanged_with_a_busy_variable_watched() {
    let script = "import os, subprocess, threading\n\
                  thread = threading.Thread(target=lambda: print([None for _ in range(3)], flush=True))\n\
                  thread.start(); thread.join()\n\
                  print(subprocess.check_output(['echo', 'hi']))";
    for run in Program::system("python3")
        .args(["-S", "-c", script])
        .watched_on_each_engine(&["--watch", "_Py_NoneStruct", "--max-events=1000"])
    {
        assert_eq!(run.writes("_Py_NoneStruct").len(), 1000);
        assert!(run.matching("write", "via", "diff").is_empty());
    }
}
