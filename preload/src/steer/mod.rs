//! Steering a running program: the control thread, pauses, and `--stop-when`.

mod commands;
pub mod debugger;
pub mod pause;
pub mod server;
pub mod summons;
pub mod trigger;
