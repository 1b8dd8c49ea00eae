//! One model of connections, statements and transactions, which every SQL source feeds.
//!
//! A source (library hooks, a wire decoder, an agent) describes what it sees as [`Observation`]s and
//! knows nothing about transactions, fingerprints or the log. Observations cross the ring, and the
//! model in the collector turns them into `sql.*` events.

mod observation;
mod value;

pub use observation::*;
pub use value::{Bytes, PREVIEW_BYTES, VALUE_BYTES, Value};
