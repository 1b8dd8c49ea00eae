//! Static programs, which the tracer follows.

mod harm;
mod sockets;
mod stores;

use crate::support::Program;

const MUSL: &str = "-specs=/usr/lib/x86_64-linux-musl/musl-gcc.specs";

fn compile_static(source: &str) -> Program {
    Program::compile_with(source, &["-static"])
}
