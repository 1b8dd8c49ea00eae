//! The life of a process: start, new modules, the first watch, fork, exec and exit.

pub mod activation;
mod environment;
pub mod exec;
pub mod exit;
pub mod fork;
pub mod loading;
pub mod startup;
pub mod threads;
