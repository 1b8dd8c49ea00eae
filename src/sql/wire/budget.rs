//! Counts the memory that one connection's state holds.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use super::{Result, STATE_BYTES, Stop};

/// What an item is taken to cost besides its bytes: its structure, and its place in a table.
const OVERHEAD: usize = 256;

#[derive(Clone, Default)]
pub struct Budget(Arc<AtomicUsize>);

/// Lives in the item that it pays for, and refunds when that goes.
pub struct Charge {
    spent: Arc<AtomicUsize>,
    bytes: usize,
}

impl Budget {
    pub(super) fn charge(&self, bytes: usize) -> Result<Charge> {
        let mut charge = Charge {
            spent: self.0.clone(),
            bytes: 0,
        };
        charge.add(bytes + OVERHEAD)?;
        Ok(charge)
    }
}

impl Charge {
    pub(super) fn add(&mut self, bytes: usize) -> Result {
        self.bytes += bytes;
        if self.spent.fetch_add(bytes, Ordering::Relaxed) + bytes > STATE_BYTES {
            return Err(Stop::Unreadable(
                "its prepared statements and unanswered requests take more than 64 MiB",
            ));
        }
        Ok(())
    }
}

/// The copy is for a forked child. The original goes on paying for both, so that many children
/// cannot use up their parent's budget.
impl Clone for Charge {
    fn clone(&self) -> Self {
        Self {
            spent: self.spent.clone(),
            bytes: 0,
        }
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.spent.fetch_sub(self.bytes, Ordering::Relaxed);
    }
}
