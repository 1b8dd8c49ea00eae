//! Every write to watched memory is logged, with its writer and its bytes.

mod api;
mod differential;
mod generator;
mod globals;
mod heap;
mod limits;
mod patching;
mod real_programs;

use crate::support::Value;

/// One field of each event, as a JSON array.
fn column(events: &[&Value], field: &str) -> Value {
    let pointer = format!("/{field}");
    events
        .iter()
        .map(|event| event.pointer(&pointer).cloned().unwrap_or_default())
        .collect()
}
