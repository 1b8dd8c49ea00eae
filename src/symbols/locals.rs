//! Finds a function's local variables, and where they lie in its frame.

use std::ops::Range;

use super::dwarf::FoundLocal;
use super::matcher::{self, Matcher};
use super::{Binary, Layout, PathError};
use crate::config::{NamePattern, PathStep};

/// One variable of one compiled copy of a function.
#[derive(Debug, Clone, PartialEq)]
pub struct Local {
    /// The out-of-line function whose frame holds it: first the piece that it starts with.
    pub code: Vec<Range<u64>>,
    pub home: Home,
    pub size: u64,
    /// Offsets count from the watched part's start.
    pub layout: Layout,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Home {
    /// At `offset` from `base`, as a thread finds that when it is about to run the instruction at `known_at`.
    Frame {
        base: Base,
        offset: i64,
        known_at: u64,
    },
    /// For some or all of its life; or the compiler has done away with it.
    Register,
    /// Static, or of a size that only the running program knows.
    Elsewhere,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Base {
    StackPointer,
    FramePointer,
}

impl Binary {
    /// The variables and parameters called `name` in the matching functions, each narrowed to the part at `path`.
    pub fn locals(
        &self,
        function: &NamePattern,
        name: &str,
        path: &[PathStep],
    ) -> Result<Vec<Local>, PathError> {
        let found = self.locals_in(function).into_iter();
        found
            .filter(|found| found.name == name)
            .filter_map(FoundLocal::read)
            .map(|mut local| {
                if !path.is_empty() {
                    let (name, bytes) = local.layout.locate(path)?;
                    local.layout = local
                        .layout
                        .starting_at(bytes.start)
                        .ok_or(PathError::NotStored { name })?;
                    local.size = bytes.end - bytes.start;
                    if let Home::Frame { offset, .. } = &mut local.home {
                        *offset += bytes.start as i64;
                    }
                }
                Ok(local)
            })
            .collect()
    }

    pub(super) fn locals_in(&self, function: &NamePattern) -> Vec<FoundLocal<'_>> {
        let found = self
            .searchable_debug_info()
            .map(|info| info.locals(&Matcher::new(function), self.segments()));
        matcher::keep_best(found.unwrap_or_default())
    }
}
