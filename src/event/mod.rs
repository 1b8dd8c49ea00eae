//! The events of a log, one JSON object a line.

/// The `format` of `process.start`.
pub const FORMAT: u32 = 1;
