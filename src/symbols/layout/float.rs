//! Reads the floating-point formats of x86-64.

use super::types::FloatFormat;
use super::value::Value;

/// A wider format is rounded to a double. Past a double's range it is text, in C's `%a` notation.
pub fn read(format: FloatFormat, bits: u128) -> Value<'static> {
    match format {
        FloatFormat::Single => Value::Single(f32::from_bits(bits as u32)),
        FloatFormat::Brain => Value::Single(f32::from_bits((bits as u32) << 16)),
        FloatFormat::Double => Value::Double(f64::from_bits(bits as u64)),
        FloatFormat::Half => decode(bits, 5, 10, false),
        FloatFormat::X87 => decode(bits, 15, 63, true),
        FloatFormat::Quad => decode(bits, 15, 112, false),
    }
}

/// The x87 format stores the bit before the binary point, which the others imply.
fn decode(
    bits: u128,
    exponent_width: u32,
    fraction_width: u32,
    stores_leading_bit: bool,
) -> Value<'static> {
    let significand_width = fraction_width + u32::from(stores_leading_bit);
    let low = |width: u32| bits & ((1 << width) - 1);
    let max_exponent = (1 << exponent_width) - 1;
    let exponent = (bits >> significand_width) as i32 & max_exponent;
    let is_negative = (bits >> (significand_width + exponent_width)) & 1 == 1;
    let signed = |magnitude: f64| Value::Double(if is_negative { -magnitude } else { magnitude });
    if exponent == max_exponent {
        return signed(if low(fraction_width) == 0 {
            f64::INFINITY
        } else {
            f64::NAN
        });
    }
    let implied_bit = u128::from(!stores_leading_bit && exponent != 0) << fraction_width;
    let significand = low(significand_width) | implied_bit;
    if significand == 0 {
        return signed(0.0);
    }
    let scale = exponent.max(1) - max_exponent / 2 - fraction_width as i32;
    // In two steps, since the whole power of two can be out of range when the product is not.
    let magnitude = significand as f64 * 2f64.powi(scale / 2) * 2f64.powi(scale - scale / 2);
    if magnitude.is_finite() && magnitude != 0.0 {
        return signed(magnitude);
    }
    let sign = if is_negative { "-" } else { "" };
    Value::Text(format!("{sign}{significand:#x}p{scale:+}").into())
}
