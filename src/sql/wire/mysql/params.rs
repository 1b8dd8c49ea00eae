//! The parameters of MySQL's prepared statements.

use std::collections::BTreeMap;

use super::packets::{read_length, read_string};
use super::value::{FieldType, read_binary_value};
use crate::sql::wire::budget::Charge;
use crate::sql::wire::context::Context;
use crate::sql::wire::reader::Reader;
use crate::sql::wire::{MALFORMED, Result};
use crate::sql::{Bytes, Value};

const BULK_TYPES_FOLLOW: u16 = 128;

/// How a bulk row marks each value. The others ask for a column's default, or to leave it as it is.
const VALUE_FOLLOWS: u8 = 0;
const IS_NULL: u8 = 1;

/// With query attributes, which are sent as further parameters.
const MAX_PARAMS: u64 = 1 << 17;

#[derive(Clone, Default)]
pub struct Params {
    pub count: usize,
    /// They are sent with the first execution, and again only if they change.
    types: Vec<FieldType>,
    /// Values sent ahead in pieces, by index, for the next execution.
    long_data: BTreeMap<usize, (Bytes, Charge)>,
}

fn read_count(reader: &mut Reader) -> Result<usize> {
    match read_length(reader)? {
        count @ ..=MAX_PARAMS => Ok(count as usize),
        _ => Err(MALFORMED),
    }
}

/// The first `wanted` of `count` types.
fn read_types(
    reader: &mut Reader,
    count: usize,
    wanted: usize,
    are_named: bool,
) -> Result<Vec<FieldType>> {
    let mut types = Vec::new();
    for index in 0..count {
        let kind = FieldType::of_param(reader.array()?);
        types.extend((index < wanted).then_some(kind));
        if are_named {
            read_string(reader)?;
        }
    }
    Ok(types)
}

fn is_set(bitmap: &[u8], index: usize) -> bool {
    (bitmap.get(index / 8)).is_some_and(|byte| byte >> (index % 8) & 1 != 0)
}

/// Steps over the attributes that MySQL 8 puts before the text of a query.
pub(super) fn skip_attributes(reader: &mut Reader) -> Result {
    let (count, _sets) = (read_count(reader)?, read_length(reader)?);
    if count > 0 {
        let (nulls, _types_follow) = (reader.bytes(count.div_ceil(8))?, reader.u8()?);
        for (index, kind) in read_types(reader, count, count, true)?.iter().enumerate() {
            if !is_set(nulls, index) {
                read_binary_value(*kind, reader, 0)?;
            }
        }
    }
    Ok(())
}

/// A value, or `None` if it lay past what was kept of the packet.
fn read_value(
    kind: FieldType,
    reader: &mut Reader,
    is_cut: bool,
    cx: &mut Context,
) -> Result<Option<Value>> {
    match read_binary_value(kind, reader, cx.value_limit()) {
        Err(_) if is_cut => {
            cx.report_cut_params();
            Ok(None)
        }
        read => read.map(|(value, _)| Some(value)),
    }
}

impl Params {
    pub fn new(count: usize) -> Self {
        Self {
            count,
            ..Self::default()
        }
    }

    pub(super) fn add_long_data(&mut self, mut reader: Reader, cx: &Context) -> Result {
        let (index, piece) = (usize::from(reader.le_u16()?), reader.remainder());
        let (mut bytes, mut charge) = match self.long_data.remove(&index) {
            Some(earlier) => earlier,
            None => (Bytes::default(), cx.charge(0)?),
        };
        let more = &piece.kept[..piece.kept.len().min(cx.value_limit() - bytes.kept.len())];
        charge.add(more.len())?;
        bytes.kept.extend_from_slice(more);
        bytes.len += piece.len;
        self.long_data.insert(index, (bytes, charge));
        Ok(())
    }

    pub fn drop_long_data(&mut self) {
        self.long_data.clear();
    }

    /// `has_count`: MySQL 8's form, in which attributes may follow the parameters, and all have names.
    pub(super) fn read(
        &mut self,
        mut reader: Reader,
        has_count: bool,
        cx: &mut Context,
    ) -> Result<Vec<Value>> {
        let is_cut = reader.remainder().is_cut();
        let mut long_data = std::mem::take(&mut self.long_data);
        let count = if has_count {
            read_count(&mut reader)?
        } else {
            self.count
        };
        if count == 0 {
            return Ok(Vec::new());
        }
        let nulls = reader.bytes(count.div_ceil(8))?;
        if reader.u8()? != 0 {
            self.types = read_types(&mut reader, count, self.count, has_count)?;
        }
        let mut values = vec![Value::Unknown; self.count.min(count)];
        for (index, (value, &kind)) in values.iter_mut().zip(&self.types).enumerate() {
            *value = match long_data.remove(&index) {
                Some((bytes, _)) => kind.string(bytes),
                None if is_set(nulls, index) => Value::Null,
                None => match read_value(kind, &mut reader, is_cut, cx)? {
                    Some(value) => value,
                    None => break,
                },
            };
        }
        Ok(values)
    }

    pub(super) fn read_bulk_types(&mut self, reader: &mut Reader) -> Result {
        if reader.le_u16()? & BULK_TYPES_FOLLOW != 0 {
            self.types = read_types(reader, self.count, self.count, false)?;
        }
        Ok(())
    }

    /// `None` after the last.
    pub(super) fn read_bulk_row(
        &self,
        reader: &mut Reader,
        cx: &mut Context,
    ) -> Result<Option<Vec<Value>>> {
        let is_cut = reader.remainder().is_cut();
        if reader.is_empty() || self.types.is_empty() {
            if is_cut {
                cx.report_cut_params();
            }
            return Ok(None);
        }
        let mut values = vec![Value::Unknown; self.types.len()];
        for (value, &kind) in values.iter_mut().zip(&self.types) {
            let read = match reader.u8() {
                Ok(VALUE_FOLLOWS) => read_value(kind, reader, is_cut, cx)?,
                Ok(IS_NULL) => Some(Value::Null),
                Ok(_) => Some(Value::Unknown),
                Err(_) if is_cut => None,
                Err(stop) => return Err(stop),
            };
            let Some(read) = read else {
                cx.report_cut_params();
                *reader = Reader::new(&[]);
                break;
            };
            *value = read;
        }
        Ok(Some(values))
    }
}

/// Whether a column of a binary row is NULL. The row's bitmap starts with two unused bits.
pub fn is_null_column(bitmap: &[u8], index: usize) -> bool {
    is_set(bitmap, index + 2)
}
