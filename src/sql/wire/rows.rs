//! Counts the rows of one result, and in `detailed` reports them.

use super::Result;
use super::budget::Charge;
use super::context::Context;
use super::framer::Message;
use crate::sql::{Action, Cell, Column, CursorKey, Value};

/// Most rows reported of one result.
const MAX_ROWS: u64 = 10_000;

/// A result's columns, each with what its protocol needs to decode the values.
#[derive(Clone)]
pub struct Fields<T> {
    pub columns: Vec<Column>,
    pub types: Vec<T>,
    charge: Charge,
}

impl<T> Fields<T> {
    pub(super) fn new(cx: &Context) -> Result<Self> {
        Ok(Self {
            columns: Vec::new(),
            types: Vec::new(),
            charge: cx.charge(0)?,
        })
    }

    pub(super) fn push(&mut self, column: Column, kind: T) -> Result {
        let size = size_of::<(Column, T)>() + column.name.len();
        self.columns.push(column);
        self.types.push(kind);
        self.charge.add(size)
    }
}

#[derive(Clone, Default)]
pub struct Rows {
    pub count: u64,
    is_too_large: bool,
}

pub fn cell(value: Value, len: u64) -> Cell {
    Cell {
        value,
        address: 0,
        len,
    }
}

impl Rows {
    pub(super) fn add(
        &mut self,
        cursor: CursorKey,
        columns: &[Column],
        message: &Message,
        cx: &mut Context,
        decode: impl FnOnce() -> Result<Vec<Cell>>,
    ) -> Result {
        let row = self.count;
        self.count += 1;
        if !cx.link.is_detailed || self.is_too_large {
            return Ok(());
        }
        if row == MAX_ROWS || message.is_cut() {
            self.is_too_large = true;
            let message =
                "after 10,000 rows of one result, or from a row over 1 MiB, rows are only counted";
            cx.out.diagnose("sql_result_too_large", message);
            return Ok(());
        }
        let cells = decode()?;
        if row == 0 {
            let columns = columns.to_vec();
            cx.report(Action::Columns { cursor, columns });
        }
        cx.report(Action::Row { cursor, row, cells });
        Ok(())
    }
}
