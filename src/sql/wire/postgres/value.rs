//! PostgreSQL's values, in text or binary form, as the log has them.

use super::binary;
use crate::sql::wire::Result;
use crate::sql::wire::reader::{Piece, Reader};
use crate::sql::{Bytes, Value};

/// The numbers of the built-in types, from the catalogue `pg_type`.
pub mod oid {
    pub const BOOL: u32 = 16;
    pub const BYTEA: u32 = 17;
    pub const INT8: u32 = 20;
    pub const INT2: u32 = 21;
    pub const INT4: u32 = 23;
    pub const OID: u32 = 26;
    pub const CIDR: u32 = 650;
    pub const FLOAT4: u32 = 700;
    pub const FLOAT8: u32 = 701;
    pub const INET: u32 = 869;
    pub const DATE: u32 = 1082;
    pub const TIME: u32 = 1083;
    pub const TIMESTAMP: u32 = 1114;
    pub const TIMESTAMPTZ: u32 = 1184;
    pub const INTERVAL: u32 = 1186;
    pub const TIMETZ: u32 = 1266;
    pub const NUMERIC: u32 = 1700;
    pub const UUID: u32 = 2950;
    pub const JSONB: u32 = 3802;

    /// `"char"`, `name`, `text`, `json`, `xml`, `unknown`, `char` and `varchar`, whose two forms are one.
    pub const TEXTS: [u32; 8] = [18, 19, 25, 114, 142, 705, 1042, 1043];

    /// The arrays of all the types above.
    pub const ARRAYS: [u32; 26] = [
        143, 199, 651, 1000, 1001, 1002, 1003, 1005, 1007, 1009, 1014, 1015, 1016, 1021, 1022,
        1028, 1041, 1115, 1182, 1183, 1185, 1187, 1231, 1270, 2951, 3807,
    ];
}

/// A value that is not NULL. `type_oid` is 0 where the type is unknown. `limit` bounds a text or blob.
pub fn decode_value(type_oid: u32, is_binary: bool, bytes: &[u8], limit: usize) -> Value {
    match is_binary {
        true => {
            binary::decode(type_oid, bytes, limit).unwrap_or_else(|_| Value::blob(bytes, limit))
        }
        false => decode_text(type_oid, bytes, limit).unwrap_or_else(|| Value::text(bytes, limit)),
    }
}

/// `None` for what stays text.
fn decode_text(type_oid: u32, bytes: &[u8], limit: usize) -> Option<Value> {
    let text = || str::from_utf8(bytes).ok();
    match type_oid {
        oid::BOOL => match bytes {
            b"t" | b"true" | b"TRUE" | b"1" => Some(Value::Bool(true)),
            b"f" | b"false" | b"FALSE" | b"0" => Some(Value::Bool(false)),
            _ => None,
        },
        oid::INT2 | oid::INT4 | oid::INT8 | oid::OID => text()?.parse().ok().map(Value::Integer),
        oid::FLOAT4 | oid::FLOAT8 => text()?.parse().ok().map(Value::Real),
        oid::BYTEA => match bytes.strip_prefix(b"\\x") {
            Some(digits) => decode_hex(digits, limit),
            None => Some(Value::blob(&unescape(bytes)?, limit)),
        },
        _ => None,
    }
}

fn decode_hex(digits: &[u8], limit: usize) -> Option<Value> {
    let (pairs, []) = digits.as_chunks::<2>() else {
        return None;
    };
    let digit = |byte: u8| char::from(byte).to_digit(16);
    let byte = |&[high, low]: &[u8; 2]| Some((digit(high)? << 4 | digit(low)?) as u8);
    let kept = pairs.iter().take(limit).map(byte).collect::<Option<_>>()?;
    let len = pairs.len() as u64;
    Some(Value::Blob(Bytes { kept, len }))
}

/// The older text form of `bytea`, with `\\` and octal escapes.
fn unescape(mut text: &[u8]) -> Option<Vec<u8>> {
    let mut bytes = Vec::new();
    loop {
        let (byte, len) = match *text {
            [] => return Some(bytes),
            [b'\\', b'\\', ..] => (b'\\', 2),
            [b'\\', a @ b'0'..=b'3', b @ b'0'..=b'7', c @ b'0'..=b'7', ..] => {
                ((a & 7) << 6 | (b & 7) << 3 | c & 7, 4)
            }
            [b'\\', ..] => return None,
            [byte, ..] => (byte, 1),
        };
        bytes.push(byte);
        text = &text[len..];
    }
}

/// How many rows a command's tag, such as `INSERT 0 3`, says were changed. `has_rows`: the command
/// returned a set of rows, which `CREATE TABLE AS` does not, though its tag is `SELECT`.
pub fn decode_tag(tag: &[u8], has_rows: bool) -> Option<u64> {
    let mut words = str::from_utf8(tag).ok()?.split(' ');
    match words.next()? {
        "INSERT" | "UPDATE" | "DELETE" | "MERGE" | "COPY" => {}
        "SELECT" if !has_rows => {}
        _ => return None,
    }
    words.next_back()?.parse().ok()
}

pub(super) fn decode_piece(oid: u32, is_binary: bool, piece: Option<Piece>, limit: usize) -> Value {
    match piece {
        None => Value::Null,
        Some(piece) if !piece.is_cut() => decode_value(oid, is_binary, piece.kept, limit),
        Some(piece) if is_binary && !oid::TEXTS.contains(&oid) => {
            Value::Blob(piece.to_bytes(limit))
        }
        Some(piece) => Value::Text(piece.to_bytes(limit)),
    }
}

/// A length and that many bytes, or the length -1 for NULL.
pub(super) fn read_nullable<'a>(reader: &mut Reader<'a>) -> Result<Option<Piece<'a>>> {
    match reader.be_u32()? {
        u32::MAX => Ok(None),
        len => reader.piece(len.into()).map(Some),
    }
}

/// No formats mean text, and a single one stands for all.
pub(super) fn is_binary(formats: &[bool], index: usize) -> bool {
    match formats {
        [all] => *all,
        each => each.get(index) == Some(&true),
    }
}
