//! One model of connections, statements and transactions, which every SQL source feeds.

use serde::{Deserialize, Serialize};

/// Something that a SQL source saw.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Observation {
    Close { connection: u64 },
}

/// What a part of a watched buffer is to SQL.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct NamedRange {
    pub offset: u64,
    pub len: u64,
}
