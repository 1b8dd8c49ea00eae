//! The C API. The program checks each call's result itself.

use super::column;
use crate::support::{ENGINES, Program, json};

#[test]
fn the_four_calls_work_and_a_stack_value_is_relocated() {
    let program = Program::compile("api_calls.c");
    for invocation in ENGINES
        .iter()
        .flat_map(|engine| [program.watched(engine, &[]), program.preloaded(engine, &[])])
    {
        let run = invocation.run().succeeded();
        let writes = run.writes("value");
        assert_eq!(run.stored_numbers("value"), [5, 6]);
        assert_eq!(
            column(&writes, "line"),
            json!([program.line("STORE"), program.line("SNAPSHOT")])
        );
        assert_eq!(writes[0]["variable_ids"], json!([run.stdout.trim()]));

        let [moved] = run.writes("depth")[..] else {
            panic!("one write is expected")
        };
        assert_eq!(
            moved["deltas"],
            json!([{"offset": 0, "len": 4, "old": "29000000", "new": "2a000000"}])
        );
        assert_eq!(
            (&moved["line"], moved.get("tid")),
            (&json!(program.line("MOVED")), None)
        );

        assert!(run.writes("tuned").is_empty());
        let run = run.with_output("apart");
        assert_eq!(
            column(&run.writes("tuned"), "deltas/0/new"),
            json!(["01", "03", "05"])
        );
        assert_eq!(run.only("watch.end")["skipped"], 7);
    }
}
