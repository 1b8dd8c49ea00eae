//! PostgreSQL's binary formats. What JSON has no type for is written as the server prints it.

use std::fmt::Write;
use std::net::IpAddr;

use super::calendar;
use super::value::{oid, read_nullable};
use crate::sql::wire::reader::Reader;
use crate::sql::wire::{MALFORMED, Result};
use crate::sql::{VALUE_BYTES, Value};

const MAX_DIMENSIONS: u32 = 6;

/// A few bytes can stand for a number of 130,000 digits. An array that would print longer stays a blob.
const MAX_ARRAY_TEXT: usize = 4 * VALUE_BYTES;

fn exactly<const N: usize>(bytes: &[u8]) -> Result<[u8; N]> {
    bytes.try_into().map_err(|_| MALFORMED)
}

/// Fails for an unknown type too.
pub(super) fn decode(type_oid: u32, bytes: &[u8], limit: usize) -> Result<Value> {
    let long = || exactly(bytes).map(i64::from_be_bytes);
    let text = match type_oid {
        oid::BOOL => return Ok(Value::Bool(exactly(bytes)? != [0])),
        oid::BYTEA => return Ok(Value::blob(bytes, limit)),
        oid::INT2 => return Ok(Value::Integer(i16::from_be_bytes(exactly(bytes)?).into())),
        oid::INT4 => return Ok(Value::Integer(i32::from_be_bytes(exactly(bytes)?).into())),
        oid::OID => return Ok(Value::Integer(u32::from_be_bytes(exactly(bytes)?).into())),
        oid::INT8 => return long().map(Value::Integer),
        oid::FLOAT4 => return Ok(Value::single(f32::from_be_bytes(exactly(bytes)?))),
        oid::FLOAT8 => return Ok(Value::Real(f64::from_be_bytes(exactly(bytes)?))),
        oid::JSONB => {
            return Ok(Value::text(
                bytes.strip_prefix(&[1]).ok_or(MALFORMED)?,
                limit,
            ));
        }
        _ if oid::TEXTS.contains(&type_oid) => return Ok(Value::text(bytes, limit)),
        _ if oid::ARRAYS.contains(&type_oid) => return Ok(Value::text(&array(bytes)?, limit)),
        oid::NUMERIC => numeric(Reader::new(bytes))?,
        oid::UUID => uuid(exactly(bytes)?),
        oid::INET | oid::CIDR => network(bytes, type_oid == oid::CIDR)?,
        oid::DATE => calendar::date(i32::from_be_bytes(exactly(bytes)?)),
        oid::TIME => calendar::time(long()?.unsigned_abs()),
        oid::TIMETZ => calendar::time_with_zone(Reader::new(&exactly::<12>(bytes)?))?,
        oid::TIMESTAMP => calendar::timestamp(long()?, ""),
        oid::TIMESTAMPTZ => calendar::timestamp(long()?, "+00"),
        oid::INTERVAL => calendar::interval(Reader::new(&exactly::<16>(bytes)?))?,
        _ => return Err(MALFORMED),
    };
    Ok(Value::text(text.as_bytes(), limit))
}

/// Its digits are in base 10,000, and `weight` is the power of the first.
fn numeric(mut reader: Reader) -> Result<String> {
    let count = usize::from(reader.be_u16()?);
    let weight = i32::from(reader.be_u16()?.cast_signed());
    let (sign, scale) = (reader.be_u16()?, usize::from(reader.be_u16()?));
    let digits = reader.bytes(2 * count)?.as_chunks().0;
    let digit = |power: i32| {
        let index = usize::try_from(weight - power).ok();
        (index.and_then(|index| digits.get(index))).map_or(0, |&pair| u16::from_be_bytes(pair))
    };
    let mut text = match sign {
        0 => String::new(),
        0x4000 => "-".into(),
        0xc000 => return Ok("NaN".into()),
        0xd000 => return Ok("Infinity".into()),
        0xf000 => return Ok("-Infinity".into()),
        _ => return Err(MALFORMED),
    };
    _ = write!(text, "{}", digit(weight.max(0)));
    for power in (0..weight).rev() {
        _ = write!(text, "{:04}", digit(power));
    }
    if scale > 0 {
        text.push('.');
        let end = text.len() + scale;
        for place in 1..=scale.div_ceil(4) {
            _ = write!(text, "{:04}", digit(-(place as i32)));
        }
        text.truncate(end);
    }
    Ok(text)
}

fn uuid(bytes: [u8; 16]) -> String {
    let hex = format!("{:032x}", u128::from_be_bytes(bytes));
    [0..8, 8..12, 12..16, 16..20, 20..32]
        .map(|part| &hex[part])
        .join("-")
}

fn network(bytes: &[u8], shows_mask: bool) -> Result<String> {
    let (address, bits, all_bits) = match bytes {
        [_, bits, _, 4, address @ ..] => (IpAddr::from(exactly::<4>(address)?), *bits, 32),
        [_, bits, _, 16, address @ ..] => (IpAddr::from(exactly::<16>(address)?), *bits, 128),
        _ => return Err(MALFORMED),
    };
    Ok(match shows_mask || bits != all_bits {
        true => format!("{address}/{bits}"),
        false => address.to_string(),
    })
}

fn array(bytes: &[u8]) -> Result<Vec<u8>> {
    let mut reader = Reader::new(bytes);
    let (dimensions, _has_nulls) = (reader.be_u32()?, reader.be_u32()?);
    let element = reader.be_u32()?;
    if dimensions > MAX_DIMENSIONS || oid::ARRAYS.contains(&element) {
        return Err(MALFORMED);
    }
    let (mut lens, mut bounds, mut is_shifted) = (Vec::new(), String::new(), false);
    for _ in 0..dimensions {
        let (len, first) = (reader.be_u32()?, i64::from(reader.be_u32()?.cast_signed()));
        _ = write!(bounds, "[{first}:{}]", first + i64::from(len) - 1);
        is_shifted |= first != 1;
        lens.push(len);
    }
    if lens.is_empty() || lens.contains(&0) {
        return Ok(b"{}".into());
    }
    let mut text = if is_shifted {
        bounds + "="
    } else {
        String::new()
    }
    .into_bytes();
    write_elements(&mut text, &lens, element, &mut reader)?;
    Ok(text)
}

fn write_elements(text: &mut Vec<u8>, lens: &[u32], element: u32, reader: &mut Reader) -> Result {
    let Some((&len, inner)) = lens.split_first() else {
        let value = read_nullable(reader)?.map(|piece| decode(element, piece.kept, usize::MAX));
        write_element(text, value.transpose()?.unwrap_or_default());
        return (text.len() <= MAX_ARRAY_TEXT)
            .then_some(())
            .ok_or(MALFORMED);
    };
    for index in 0..len {
        text.push(if index == 0 { b'{' } else { b',' });
        write_elements(text, inner, element, reader)?;
    }
    text.push(b'}');
    Ok(())
}

fn write_element(text: &mut Vec<u8>, value: Value) {
    let printed = match value {
        Value::Bool(value) => vec![if value { b't' } else { b'f' }],
        Value::Integer(value) => value.to_string().into(),
        Value::Real(value) => value.to_string().replace("inf", "Infinity").into(),
        Value::Blob(bytes) => format!("\\x{}", bytes.hex()).into(),
        Value::Text(bytes) => bytes.kept,
        _ => return text.extend(b"NULL"),
    };
    let is_special = |byte: &u8| b"{},\"\\ \t\n\r\x0b\x0c".contains(byte);
    if !(printed.is_empty()
        || printed.eq_ignore_ascii_case(b"null")
        || printed.iter().any(is_special))
    {
        return text.extend(printed);
    }
    text.push(b'"');
    for byte in printed {
        text.extend(matches!(byte, b'"' | b'\\').then_some(b'\\'));
        text.push(byte);
    }
    text.push(b'"');
}
