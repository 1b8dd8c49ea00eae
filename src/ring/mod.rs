//! The ring that carries records from a watched process to its collector.

pub mod record;
pub mod write_record;
