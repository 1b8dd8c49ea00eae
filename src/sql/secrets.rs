//! Takes passwords, and under `--redact` all literals, out of SQL text.

use super::DbSystem;
use super::lexer::{Lexer, Token, TokenKind};

const KEY_PRAGMAS: &[&str] = &["key", "rekey", "hexkey", "hexrekey", "textkey", "textrekey"];
const PASSWORD_WORDS: &[&str] = &[
    "password",
    "old_password",
    "master_password",
    "source_password",
];

fn find(text: &[u8], word: &str) -> Option<usize> {
    let first = word.as_bytes()[0];
    memchr::memchr2_iter(first, first.to_ascii_uppercase(), text).find(|&at| {
        (text.get(at..at + word.len())).is_some_and(|t| t.eq_ignore_ascii_case(word.as_bytes()))
    })
}

/// Whether the text has a `scheme://user:password@host`.
fn holds_url_password(text: &[u8]) -> bool {
    memchr::memmem::find_iter(text, b"://").any(|at| {
        let mut authority = text[at + 3..].iter().take_while(|b| !b"/ ".contains(b));
        authority.any(|&byte| byte == b':') && authority.any(|&byte| byte == b'@')
    })
}

/// A string that holds a connection string, or a statement with a password (the body of a `DO`).
pub(super) fn string_holds_password(text: &[u8]) -> bool {
    let before = |word: &str, next: &[u8]| {
        find(text, word).is_some_and(|at| {
            let rest = text[at + word.len()..].trim_ascii_start();
            rest.len() > 1 && next.contains(&rest[0])
        })
    };
    text.len() > 8
        && (before("password", b"='") || before("identified by", b"'") || holds_url_password(text))
}

/// Spares most statements the lexer. Every rule below needs one of these.
fn may_hold_password(text: &[u8]) -> bool {
    text.windows(3).enumerate().any(|(at, start)| {
        let is = |word: &str| {
            text.get(at..at + word.len())
                .is_some_and(|found| found.eq_ignore_ascii_case(word.as_bytes()))
        };
        match [start[0] | 0x20, start[1] | 0x20, start[2] | 0x20] {
            [b'p', b'a', b's'] => is("password"),
            [b'i', b'd', b'e'] => is("identified"),
            [b'k', b'e', b'y'] | [b':', b'/', b'/'] => true,
            _ => false,
        }
    })
}

/// Follows one statement, token by token, to the point from which its values are secret.
#[derive(Default)]
struct Reader<'a> {
    first: Option<Token<'a>>,
    previous: Option<Token<'a>>,
    /// It defines a table or the like, where `password` is just a column.
    has_columns: bool,
    after_password: bool,
    /// The key of `PRAGMA key` and `ATTACH … KEY` may be a bare word.
    after_key: bool,
    in_values: bool,
}

impl<'a> Reader<'a> {
    fn follows(&self, texts: &[&str]) -> bool {
        self.previous.is_some_and(|token| token.is_any(texts))
    }

    fn begins_with(&self, words: &[&str]) -> bool {
        self.first.is_some_and(|token| token.is_any(words))
    }

    fn read(&mut self, token: Token<'a>) {
        if token.is(";") {
            *self = Self::default();
            return;
        }
        self.first.get_or_insert(token);
        if token.kind == TokenKind::Word {
            self.has_columns |= token.is_any(&["table", "index", "view", "trigger"]);
            self.in_values |= token.is_any(&["values", "in"]);
            self.after_password |= token.is_any(PASSWORD_WORDS)
                && self.begins_with(&["create", "alter", "set", "grant", "change", "start"])
                && !self.has_columns;
            self.after_password |=
                token.is_any(&["by", "with", "via"]) && self.follows(&["identified"]);
            self.after_key |= token.is_any(KEY_PRAGMAS) && self.begins_with(&["pragma", "attach"]);
        } else if token.kind == TokenKind::String || token.is("(") {
            self.after_password |= self.follows(PASSWORD_WORDS);
        }
        self.previous = Some(token);
    }

    /// SQLite reads `"text"` as a string where it names nothing, so one that stands where a value
    /// usually does is taken for one.
    fn may_be_string(&self, token: &Token, next: Option<&u8>) -> bool {
        token.text[0] == b'"'
            && next != Some(&b'.')
            && (self.follows(&["=", "<", ">", "|", "like", "glob", "match", "then", "else"])
                || self.in_values && self.follows(&["(", ","]))
    }
}

pub(super) struct Scrubbed {
    /// `None` if nothing had to go.
    pub text: Option<Vec<u8>>,
    /// The statement sets a password, so its parameters and errors may hold one.
    pub has_password: bool,
}

/// Puts `?` for each password, and with `redact` for each literal. `redact` also drops comments.
pub(super) fn scrub_text(system: DbSystem, text: &[u8], redact: bool) -> Scrubbed {
    use TokenKind::*;
    if !redact && !may_hold_password(text) {
        return Scrubbed {
            text: None,
            has_password: false,
        };
    }
    let mut reader = Reader::default();
    let (mut scrubbed, mut copied, mut has_password) = (Vec::new(), 0, false);
    for token in Lexer::new(system, text) {
        let is_secret = match token.kind {
            String => {
                reader.after_password
                    || reader.after_key
                    || reader.follows(PASSWORD_WORDS)
                    || string_holds_password(token.text)
            }
            Number | QuotedName => {
                reader.after_key || reader.follows(&["by", "password"]) && reader.after_password
            }
            Word => reader.after_key,
            Comment => string_holds_password(token.text),
            Placeholder | Symbol => false,
        };
        let is_literal = || match token.kind {
            String | Number => true,
            // The two ends of MySQL's `/*! … */` are part of the statement.
            Comment => system != DbSystem::Mysql || !is_code_comment_mark(token.text),
            QuotedName => {
                system == DbSystem::Sqlite && reader.may_be_string(&token, text.get(token.end()))
            }
            _ => false,
        };
        if is_secret || redact && is_literal() {
            scrubbed.extend_from_slice(&text[copied..token.start]);
            scrubbed.push(if token.kind == Comment { b' ' } else { b'?' });
            copied = token.end();
        }
        if token.kind != Comment {
            reader.read(token);
        }
        has_password |= is_secret || reader.after_password || reader.after_key;
    }
    let text = (copied > 0).then(|| [&scrubbed, &text[copied..]].concat());
    Scrubbed { text, has_password }
}

/// Whether the statement sets a password. Its parameters' buffers must then not be watched.
pub fn holds_password(system: DbSystem, text: &[u8]) -> bool {
    scrub_text(system, text, false).has_password
}

fn is_code_comment_mark(text: &[u8]) -> bool {
    text == b"*/" || text.starts_with(b"/*!") || text.starts_with(b"/*M!")
}

#[cfg(test)]
mod tests {
    use super::*;
    use DbSystem::*;

    fn scrubbed(system: DbSystem, text: &str, redact: bool) -> String {
        let scrubbed = scrub_text(system, text.as_bytes(), redact).text;
        scrubbed.map_or(text.into(), |text| String::from_utf8(text).unwrap())
    }

    #[test]
    fn passwords_go_and_other_values_stay() {
        #[rustfmt::skip]
        let cases = [
            (Postgresql, "ALTER ROLE a PASSWORD E'x\\'y'; select 'b'", "ALTER ROLE a PASSWORD ?; select 'b'"),
            (Postgresql, "crate user a password $$x$$", "crate user a password ?"),
            (Postgresql, "do $$ begin create user a password 'x'; end $$", "do ?"),
            (Postgresql, "select dblink('host=h password=x', 'q')", "select dblink(?, 'q')"),
            (Mysql, "create user 'a'@'h' identified by \"x\"", "create user 'a'@'h' identified by ?"),
            (Mysql, "SET PASSWORD FOR a = PASSWORD('x')", "SET PASSWORD FOR a = PASSWORD(?)"),
            (Mysql, "change master to master_password='x'", "change master to master_password=?"),
            (Sqlite, "PRAGMA main.key = bare", "PRAGMA main.key = ?"),
            (Sqlite, "attach 'f' as b key \"x\"", "attach 'f' as b key ?"),
            (Sqlite, "create table u(password text default 'a')", "create table u(password text default 'a')"),
            (Sqlite, "select password from u where name = 'a'", "select password from u where name = 'a'"),
        ];
        for (system, text, expected) in cases {
            assert_eq!(scrubbed(system, text, false), expected);
            assert_eq!(scrubbed(system, expected, false), expected);
        }
    }

    #[test]
    fn redaction_takes_literals_and_comments() {
        assert_eq!(
            scrubbed(
                Sqlite,
                r#"update "t" set "a"="x", b="t".c+1/* y */where d=x'00'"#,
                true
            ),
            r#"update "t" set "a"=?, b="t".c+? where d=?"#
        );
    }
}
