//! Reads and shows the plain kinds of value: booleans, keywords, numbers, sizes and paths.
//!
//! Each error names the value and says what would be accepted.

use std::ffi::{OsStr, OsString};
use std::fmt::Display;
use std::ops::RangeInclusive;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

const UNLIMITED: &str = "unlimited";

/// An option whose values are a few words.
pub trait Keyword: Copy + PartialEq + 'static {
    const WORDS: &[&str];
    /// In the order of [`Keyword::WORDS`].
    const VALUES: &[Self];

    fn word(&self) -> &'static str {
        let index = Self::VALUES.iter().position(|value| value == self);
        index.map_or("", |index| Self::WORDS[index])
    }
}

/// Drops what env files and YAML leave around a value: blanks, a CR and one pair of quotes.
pub fn clean_env_value(value: &OsStr) -> &OsStr {
    OsStr::from_bytes(match value.as_bytes().trim_ascii() {
        [b'"', inner @ .., b'"'] | [b'\'', inner @ .., b'\''] => inner,
        bare => bare,
    })
}

/// Quotes a value that [`clean_env_value`] would otherwise change.
pub fn protect_env_value(value: OsString) -> OsString {
    if clean_env_value(&value) == value {
        return value;
    }
    OsString::from_vec([b"\"", value.as_bytes(), b"\""].concat())
}

/// A user's text for an error message: quoted, on one line, and cut if long.
pub fn quoted(text: &str) -> String {
    match text.char_indices().nth(80) {
        Some((end, _)) => format!("{:?}…", &text[..end]),
        None => format!("{text:?}"),
    }
}

fn refusal(text: &OsStr, accepted: impl Display) -> String {
    let text = quoted(&text.to_string_lossy());
    format!("expected {accepted}, got {text}")
}

pub fn utf8(text: &OsStr) -> Result<&str, String> {
    text.to_str().ok_or_else(|| refusal(text, "UTF-8 text"))
}

fn normalized(text: &OsStr) -> String {
    text.to_string_lossy().trim().to_ascii_lowercase()
}

pub fn boolean(text: &OsStr) -> Result<bool, String> {
    match normalized(text).as_str() {
        "true" | "1" | "yes" | "on" => Ok(true),
        "false" | "0" | "no" | "off" => Ok(false),
        _ => Err(refusal(text, "true or false (or 1/0, yes/no, on/off)")),
    }
}

pub fn keyword<K: Keyword>(text: &OsStr) -> Result<K, String> {
    let word = normalized(text).replace('_', "-");
    let index = K::WORDS.iter().position(|known| *known == word);
    index
        .map(|index| K::VALUES[index])
        .ok_or_else(|| refusal(text, format_args!("one of {}", K::WORDS.join(", "))))
}

pub fn path(text: &OsStr) -> Result<PathBuf, String> {
    if text.is_empty() {
        return Err(refusal(text, "a path"));
    }
    Ok(text.into())
}

/// Made absolute, since it is started later and perhaps from another folder.
pub fn program(text: &OsStr) -> Result<Option<PathBuf>, String> {
    let path = path(text)?;
    Ok(Some(std::path::absolute(&path).unwrap_or(path)))
}

pub fn show_program(program: &Option<PathBuf>) -> PathBuf {
    program.clone().unwrap_or_default()
}

/// Up to an hour.
pub fn milliseconds(text: &OsStr) -> Result<Duration, String> {
    let given = normalized(text);
    let digits = given.strip_suffix("ms").map_or(text, OsStr::new);
    number(digits, 1..=3_600_000).map(Duration::from_millis)
}

pub fn show_milliseconds(time: &Duration) -> String {
    time.as_millis().to_string()
}

pub fn number<N: FromStr + PartialOrd + Display>(
    text: &OsStr,
    range: RangeInclusive<N>,
) -> Result<N, String> {
    let number = normalized(text).parse().ok();
    number.filter(|n| range.contains(n)).ok_or_else(|| {
        let (least, most) = (range.start(), range.end().to_string());
        if most == u64::MAX.to_string() {
            refusal(text, format_args!("a whole number from {least} up"))
        } else {
            refusal(text, format_args!("a whole number from {least} to {most}"))
        }
    })
}

pub fn count_limit(text: &OsStr) -> Result<Option<u64>, String> {
    match normalized(text).as_str() {
        UNLIMITED => Ok(None),
        digits => match digits.parse() {
            Ok(count) => Ok(Some(count)),
            Err(_) => Err(refusal(text, "a whole number or unlimited")),
        },
    }
}

pub fn show_count_limit(limit: &Option<u64>) -> String {
    limit.map_or(UNLIMITED.into(), |count| count.to_string())
}

/// Units are those of GNU tools: `k` and `KiB` are 1024, `kB` is 1000.
fn size(text: &str) -> Option<u64> {
    let digits = text.trim_end_matches(|c: char| c.is_ascii_alphabetic());
    let unit: u128 = match &text.as_bytes()[digits.len()..] {
        [] | b"b" => 1,
        [prefix, rest @ ..] => {
            let power = b"kmgt".iter().position(|known| known == prefix)? as u32 + 1;
            match rest {
                [] | b"i" | b"ib" => 1024u128.pow(power),
                b"b" => 1000u128.pow(power),
                _ => return None,
            }
        }
    };
    let digits = digits.trim_end();
    let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
    if unit == 1 && !fraction.is_empty() {
        return None;
    }
    let scaled: u128 = format!("{whole}{fraction}").parse().ok()?;
    let scale = 10u128.checked_pow(fraction.len().try_into().ok()?)?;
    (scaled.checked_mul(unit)? / scale).try_into().ok()
}

pub fn small_size(text: &OsStr) -> Result<u32, String> {
    size(&normalized(text))
        .and_then(|bytes| bytes.try_into().ok())
        .ok_or_else(|| refusal(text, "a number of bytes below 4GiB, such as 64 or 1k"))
}

pub fn size_limit(text: &OsStr) -> Result<u64, String> {
    match normalized(text).as_str() {
        UNLIMITED => Some(u64::MAX),
        other => size(other),
    }
    .ok_or_else(|| refusal(text, "a size such as 4GiB, 10MB or 512k, or unlimited"))
}

pub fn show_size_limit(&bytes: &u64) -> String {
    if bytes == u64::MAX {
        return UNLIMITED.into();
    }
    [("TiB", 40), ("GiB", 30), ("MiB", 20), ("KiB", 10)]
        .iter()
        .find(|(_, shift)| bytes != 0 && bytes.trailing_zeros() >= *shift)
        .map_or(bytes.to_string(), |(unit, shift)| {
            format!("{}{unit}", bytes >> shift)
        })
}
