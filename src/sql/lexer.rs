//! Splits SQL text into tokens, by each dialect's rules for quotes, comments and placeholders.
//!
//! It accepts any bytes: an unclosed string or comment runs to the end of the text.

use super::DbSystem::{self, Mysql, Postgresql, Sqlite};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum TokenKind {
    Word,
    QuotedName,
    String,
    Number,
    Placeholder,
    Comment,
    /// One byte of punctuation.
    Symbol,
}

#[derive(Debug, Clone, Copy)]
pub struct Token<'a> {
    pub kind: TokenKind,
    pub start: usize,
    pub text: &'a [u8],
}

impl<'a> Token<'a> {
    pub fn end(&self) -> usize {
        self.start + self.text.len()
    }

    /// Whether this is the given keyword or symbol, in any letter case.
    #[inline]
    pub fn is(&self, text: &str) -> bool {
        self.text.eq_ignore_ascii_case(text.as_bytes())
    }

    #[inline(always)]
    pub fn is_any(&self, texts: &[&str]) -> bool {
        texts.iter().any(|text| self.is(text))
    }

    /// A name without its quotes.
    pub fn name(&self) -> &'a [u8] {
        match (self.kind, self.text) {
            (TokenKind::QuotedName | TokenKind::String, [_, inner @ .., _]) => inner,
            _ => self.text,
        }
    }
}

#[derive(Clone)]
pub struct Lexer<'a> {
    system: DbSystem,
    text: &'a [u8],
    at: usize,
    /// Inside MySQL's `/*! … */`, whose content the server runs.
    in_code_comment: bool,
}

/// The tokens of `text` without its comments.
pub fn code(system: DbSystem, text: &[u8]) -> impl Iterator<Item = Token<'_>> + Clone {
    Lexer::new(system, text).filter(|token| token.kind != TokenKind::Comment)
}

fn is_word_byte(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'$' | 0x80..)
}

fn span(text: &[u8], from: usize, accept: impl Fn(u8) -> bool) -> usize {
    from + text[from..].iter().take_while(|&&b| accept(b)).count()
}

fn past(text: &[u8], from: usize, closing: &[u8]) -> usize {
    memchr::memmem::find(&text[from..], closing).map_or(text.len(), |at| from + at + closing.len())
}

/// The end of what the quote at `from` opens. A doubled quote does not close it.
fn quoted(text: &[u8], from: usize, backslashes: bool) -> usize {
    let quote = text[from];
    let escape = if backslashes { b'\\' } else { quote };
    let mut at = from + 1;
    while let Some(found) = text
        .get(at..)
        .and_then(|t| memchr::memchr2(quote, escape, t))
    {
        at += found;
        if text[at] == quote && text.get(at + 1) != Some(&quote) {
            return at + 1;
        }
        at += 2;
    }
    text.len()
}

fn nested_comment(text: &[u8]) -> usize {
    let (mut at, mut depth) = (2, 1);
    while depth > 0 && at < text.len() {
        match text[at..] {
            [b'/', b'*', ..] => (at, depth) = (at + 2, depth + 1),
            [b'*', b'/', ..] => (at, depth) = (at + 2, depth - 1),
            _ => at += 1,
        }
    }
    at
}

fn number(text: &[u8]) -> usize {
    let is_part = |byte| is_word_byte(byte) || byte == b'.';
    let end = span(text, 0, is_part);
    let is_hex = matches!(text, [b'0', b'x' | b'X', ..]);
    match text[end - 1..] {
        [b'e' | b'E', b'+' | b'-', b'0'..=b'9', ..] if !is_hex => span(text, end + 1, is_part),
        _ => end,
    }
}

impl<'a> Lexer<'a> {
    pub fn new(system: DbSystem, text: &'a [u8]) -> Self {
        Self {
            system,
            text,
            at: 0,
            in_code_comment: false,
        }
    }

    /// A word, or a string with a prefix such as `x`, `E`, `U&` or `_utf8`.
    fn word(&self, text: &[u8]) -> (TokenKind, usize) {
        let end = span(text, 0, is_word_byte);
        let string = |from, backslashes| (TokenKind::String, quoted(text, from, backslashes));
        match (self.system, &text[..end], &text[end..]) {
            (Postgresql, b"e" | b"E", [b'\'', ..]) => string(end, true),
            (Postgresql, b"u" | b"U", [b'&', b'\'', ..]) => string(end + 1, false),
            (Mysql, [b'_', ..], [b'\'', ..]) => string(end, true),
            (_, b"x" | b"X" | b"b" | b"B" | b"n" | b"N", [b'\'', ..]) => {
                string(end, self.system == Mysql)
            }
            _ => (TokenKind::Word, end),
        }
    }

    fn token(&mut self, text: &[u8]) -> (TokenKind, usize) {
        use TokenKind::*;
        let line = || (Comment, span(text, 0, |byte| byte != b'\n'));
        let digits = |from| span(text, from, |byte| byte.is_ascii_digit());
        match (self.system, text) {
            (Mysql, [b'#', ..] | [b'-', b'-'] | [b'-', b'-', ..=b' ', ..]) => line(),
            (Postgresql | Sqlite, [b'-', b'-', ..]) => line(),
            (Mysql, [b'/', b'*', b'!', ..] | [b'/', b'*', b'M', b'!', ..]) => {
                self.in_code_comment = true;
                (Comment, digits(past(text, 0, b"!")))
            }
            (Mysql, [b'*', b'/', ..]) if self.in_code_comment => {
                self.in_code_comment = false;
                (Comment, 2)
            }
            (Postgresql, [b'/', b'*', ..]) => (Comment, nested_comment(text)),
            (_, [b'/', b'*', ..]) => (Comment, past(text, 2, b"*/")),
            (Mysql, [b'\'' | b'"', ..]) => (String, quoted(text, 0, true)),
            (_, [b'\'', ..]) => (String, quoted(text, 0, false)),
            (_, [b'"', ..]) | (Mysql | Sqlite, [b'`', ..]) => (QuotedName, quoted(text, 0, false)),
            (Sqlite, [b'[', ..]) => (QuotedName, past(text, 1, b"]")),
            (_, [b'?', ..]) | (Postgresql, [b'$', b'0'..=b'9', ..]) => (Placeholder, digits(1)),
            (Sqlite, [b':' | b'@' | b'$', next, ..]) if is_word_byte(*next) => {
                (Placeholder, span(text, 1, is_word_byte))
            }
            (Postgresql, [b'$', ..]) => {
                let tag = span(text, 1, |byte| is_word_byte(byte) && byte != b'$');
                match text.get(tag) {
                    Some(b'$') => (String, past(text, tag + 1, &text[..=tag])),
                    _ => (Symbol, 1),
                }
            }
            (_, [b'0'..=b'9', ..] | [b'.', b'0'..=b'9', ..]) => (Number, number(text)),
            (_, [first, ..]) if is_word_byte(*first) => self.word(text),
            _ => (Symbol, 1),
        }
    }
}

impl<'a> Iterator for Lexer<'a> {
    type Item = Token<'a>;

    fn next(&mut self) -> Option<Token<'a>> {
        let start = span(self.text, self.at, |byte| byte <= b' ');
        let rest = self.text.get(start..).filter(|rest| !rest.is_empty())?;
        let (kind, len) = self.token(rest);
        self.at = start + len;
        Some(Token {
            kind,
            start,
            text: &rest[..len],
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tokens_cover_any_text_in_order() {
        let mut random = fastrand::Rng::with_seed(7);
        let alphabet = b"'\"`[]$?:@#-/*!\\eExU&_M019.+ \n;\xff";
        for _ in 0..20_000 {
            let text: Vec<u8> = (0..random.usize(..16))
                .map(|_| alphabet[random.usize(..alphabet.len())])
                .collect();
            for system in [Postgresql, Mysql, Sqlite] {
                let mut at = 0;
                for token in Lexer::new(system, &text) {
                    assert!(text[at..token.start].trim_ascii().is_empty());
                    assert!(!token.text.is_empty());
                    at = token.end();
                }
                assert!(text[at..].trim_ascii().is_empty());
            }
        }
    }
}
