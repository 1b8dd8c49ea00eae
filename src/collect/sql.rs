//! Turns a process's SQL observations into events.
//!
//! [`SqlState`] goes into checkpoints, through postcard, and a recovery feeds it the same records
//! again: so it must be bounded, and emit the same events in the same order for the same records.

use std::rc::Rc;

use serde::{Deserialize, Serialize};

use super::events::Events;
use super::summary::StatementSummary;
use crate::ring::record::{StackKey, VariableKey};
use crate::sql::{NamedRange, Observation};

/// The SQL model of one process image.
#[derive(Default, Serialize, Deserialize)]
pub struct SqlState {
    observations: u64,
}

/// The `sql` object of a `write`.
#[derive(Serialize)]
pub struct WriteLabel {}

impl SqlState {
    pub fn observe(&mut self, _observation: Observation, _stack: StackKey, _events: &mut Events) {
        self.observations += 1;
    }

    /// From here on, stores into the variable are named by these ranges.
    pub fn name_ranges(&mut self, _variable: VariableKey, _names: Vec<NamedRange>) {}

    /// The variable's watch has ended, and its key may be used again.
    pub fn forget_variable(&mut self, _variable: VariableKey) {}

    /// Names a stored range. Called for every write, so it must be quick where there is no name.
    /// Under `--redact`, a variable that has had names has lost its bytes and checksums already.
    #[inline]
    pub fn label_write(
        &self,
        _variable: VariableKey,
        _offset: i64,
        _len: u64,
        _id_prefix: &Rc<str>,
    ) -> Option<WriteLabel> {
        None
    }

    /// The ring is empty, and `events.stamp` is the time now. Returns whether the state has changed,
    /// which costs a checkpoint, since no record tells a recovery of it.
    pub fn idle(&mut self, _events: &mut Events) -> bool {
        false
    }

    /// The process has exited, died or called exec.
    pub fn end_process(&mut self, events: &mut Events) {
        if self.observations > 0 {
            events.diagnose(
                "sql_not_logged",
                format!("{} SQL observations were not logged", self.observations),
            );
        }
    }
}

/// The statements of a whole run, by fingerprint.
#[derive(Default)]
pub struct StatementTally {
    statements: Vec<StatementSummary>,
}

impl StatementTally {
    pub fn busiest(self) -> Vec<StatementSummary> {
        self.statements
    }
}
