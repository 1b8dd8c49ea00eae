//! Feeds the wire decoders from Go's `net` and `crypto/tls`, which make their own system calls.
//!
//! [`sites()`] finds where to stop a goroutine, and [`Call`] reads what it is doing there. How it is
//! stopped is up to the source: the tracer uses breakpoints, and the preload jumps.

mod call;
mod sites;

pub use call::{APPLICATION_DATA, Call, Callers, DESCRIPTOR_AT, Memory, Registers, Sessions};
pub use sites::{Hook, Site, opening, sites};

use crate::symbols::{Binary, GoTable};

/// Whether it has SQLite's sources translated into Go, which no hook can reach.
pub fn has_sqlite_in_go(binary: &Binary) -> bool {
    let mut functions = binary.go_table().into_iter().flat_map(GoTable::functions);
    functions.any(|function| function.name.starts_with("modernc.org/sqlite"))
}
