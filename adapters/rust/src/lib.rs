//! Watches values and traces foreign calls when the program runs under memwatch. Without the library,
//! a [`Watched`] is a plain box and a trace finds nothing.
//!
//! ```
//! let mut total = memwatch_adapter::Watched::new("total", 0_i64);
//! *total += 5;
//! assert_eq!(*total, 5);
//! ```

mod api;
mod trace;
mod watched;

pub use trace::{Block, Findings, Trace};
pub use watched::{Options, Watched};
