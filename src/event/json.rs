//! Pieces of JSON, appended to a buffer with no allocation of their own.

use serde::Serialize;

pub trait JsonBuffer {
    /// Text that is JSON already.
    fn raw(&mut self, text: impl AsRef<[u8]>) -> &mut Self;
    fn number(&mut self, value: impl itoa::Integer) -> &mut Self;
    /// `"0x…"`.
    fn address(&mut self, value: u64) -> &mut Self;
    /// A string of 16 hex digits.
    fn checksum(&mut self, value: u64) -> &mut Self;
    /// Two hex digits a byte, without quotes.
    fn hex(&mut self, bytes: &[u8]) -> &mut Self;
    /// A string, in quotes.
    fn text(&mut self, text: &str) -> &mut Self;
    /// `null` if the value has no JSON form.
    fn value(&mut self, value: &(impl Serialize + ?Sized)) -> &mut Self;
    /// The members of a struct or map, each after a comma.
    fn members(&mut self, object: &impl Serialize) -> &mut Self;
}

/// The eight hex digits of a number, most significant first.
#[inline]
fn hex_digits(value: u32) -> [u8; 8] {
    let mut nibbles = u64::from(value);
    nibbles = (nibbles | nibbles << 16) & 0x0000_ffff_0000_ffff;
    nibbles = (nibbles | nibbles << 8) & 0x00ff_00ff_00ff_00ff;
    nibbles = (nibbles | nibbles << 4) & 0x0f0f_0f0f_0f0f_0f0f;
    let above_nine = (nibbles + 0x0606_0606_0606_0606) >> 4 & 0x0101_0101_0101_0101;
    (nibbles + 0x3030_3030_3030_3030 + above_nine * u64::from(b'a' - b'9' - 1)).to_be_bytes()
}

/// Appends the first `digits` hex digits. Copying all and cutting back avoids a call to `memcpy`.
#[inline]
fn push_leading_digits(buffer: &mut Vec<u8>, value: u64, digits: usize) {
    let end = buffer.len() + digits;
    buffer.extend_from_slice(
        [hex_digits((value >> 32) as u32), hex_digits(value as u32)].as_flattened(),
    );
    buffer.truncate(end);
}

impl JsonBuffer for Vec<u8> {
    #[inline]
    fn raw(&mut self, text: impl AsRef<[u8]>) -> &mut Self {
        self.extend_from_slice(text.as_ref());
        self
    }

    #[inline]
    fn number(&mut self, value: impl itoa::Integer) -> &mut Self {
        self.raw(itoa::Buffer::new().format(value))
    }

    #[inline]
    fn address(&mut self, value: u64) -> &mut Self {
        let zeros = (value | 1).leading_zeros() / 4;
        push_leading_digits(self.raw("\"0x"), value << (zeros * 4), 16 - zeros as usize);
        self.raw("\"")
    }

    #[inline]
    fn checksum(&mut self, value: u64) -> &mut Self {
        push_leading_digits(self.raw("\""), value, 16);
        self.raw("\"")
    }

    #[inline]
    fn hex(&mut self, bytes: &[u8]) -> &mut Self {
        let (words, rest) = bytes.as_chunks::<4>();
        for word in words {
            self.raw(hex_digits(u32::from_be_bytes(*word)));
        }
        for &byte in rest {
            let [.., high, low] = hex_digits(byte.into());
            self.raw([high, low]);
        }
        self
    }

    #[inline]
    fn text(&mut self, text: &str) -> &mut Self {
        // Without an early exit, so that the compiler looks at many bytes at once.
        let is_special = |byte: u8| (byte < b' ') | (byte == b'"') | (byte == b'\\');
        match text
            .bytes()
            .fold(false, |found, byte| found | is_special(byte))
        {
            true => self.value(text),
            false => self.raw("\"").raw(text).raw("\""),
        }
    }

    fn value(&mut self, value: &(impl Serialize + ?Sized)) -> &mut Self {
        let start = self.len();
        if serde_json::to_writer(&mut *self, value).is_err() {
            self.truncate(start);
            self.raw("null");
        }
        self
    }

    fn members(&mut self, object: &impl Serialize) -> &mut Self {
        let start = self.len();
        if let [opening @ b'{', _, .., b'}'] = &mut self.value(object)[start..] {
            *opening = b',';
            self.pop();
        } else {
            self.truncate(start);
        }
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hex_agrees_with_the_standard_formatter() {
        let mut random = fastrand::Rng::with_seed(1);
        for value in (0..2000)
            .map(|_| random.u64(..) >> random.u32(..64))
            .chain([0, u64::MAX])
        {
            let mut text = Vec::new();
            text.address(value)
                .checksum(value)
                .hex(&value.to_be_bytes()[1..]);
            let expected = format!("\"{value:#x}\"\"{value:016x}\"{:014x}", value << 8 >> 8);
            assert_eq!(String::from_utf8(text).unwrap(), expected);
        }
    }

    #[test]
    fn members_join_an_open_object() {
        let mut text = b"{\"a\":1".to_vec();
        text.members(&serde_json::json!({}))
            .members(&7)
            .members(&serde_json::json!({"b": "\n"}))
            .raw("}");
        assert_eq!(text, br#"{"a":1,"b":"\n"}"#);
    }
}
