//! Process trees: children, orphans and daemons, and what is left when the launcher is killed.

use crate::support::*;

#[test]
fn recover_names_a_folder_that_holds_no_run() {
    let run = Invocation::new(memwatch())
        .args(["recover", "/usr/lib"])
        .run();
    assert_eq!(run.status, 125);
    assert_eq!(
        run.stderr,
        "memwatch: cannot recover \"/usr/lib\": it holds no run\n"
    );
}
