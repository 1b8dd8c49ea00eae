//! `make demo`, with the programs that the tests have built.

use crate::support::{launcher, project_path, scratch_folder};

#[test]
fn the_demo_shows_the_guilty_line() {
    let folder = scratch_folder();
    let mut demo = std::process::Command::new(project_path("examples/demo/run.sh"));
    let output = demo
        .env("MEMWATCH_RUN_PROGRAM", launcher())
        .env("DEMO_FOLDER", folder.path())
        .output()
        .unwrap();
    let shown = String::from_utf8_lossy(&output.stdout);
    assert!(
        output.status.success(),
        "{shown}{}",
        String::from_utf8_lossy(&output.stderr)
    );
    assert!(shown.contains("0aple Dental"), "{shown}");
    assert!(
        shown.lines().last().unwrap().contains("order->coupon[i] ="),
        "{shown}"
    );
}
