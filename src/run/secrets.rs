//! Keeps passwords, and under `--redact` SQL literals, out of a stored command line.
//!
//! An argument can be a whole script (`sh -c '…'`), so the rules look inside arguments too. Where the
//! end of a secret is in doubt, more is hidden.

use std::ops::Range;

const MASK: &str = "***";

/// An option or key whose name ends like this holds a secret.
const SECRET_NAMES: [&str; 8] = [
    "password",
    "passwd",
    "passphrase",
    "pwd",
    "-pass",
    "_pass",
    "secret",
    "token",
];

/// Options that name a password and take none.
const PROMPT_OPTIONS: [&str; 4] = ["--no-", "--skip-", "--ask-", "--prompt-"];

const SQL_KEYWORDS: [&str; 24] = [
    "select",
    "insert",
    "update",
    "delete",
    "replace",
    "merge",
    "values",
    "with",
    "create",
    "alter",
    "set",
    "call",
    "execute",
    "copy",
    "pragma",
    "attach",
    "grant",
    "show",
    "do",
    "load",
    "notify",
    "comment",
    ".param",
    ".parameter",
];

/// The arguments as text, with secrets replaced by `***`.
pub fn hide(argv: &[impl AsRef<[u8]>], redact: bool) -> Vec<String> {
    let mut words = Words::default();
    argv.iter()
        .map(|argument| {
            let text = String::from_utf8_lossy(argument.as_ref());
            // Lower-casing ASCII moves no byte, so ranges found in the copy fit the original.
            let lower = text.to_ascii_lowercase();
            let mut secrets = words.secrets(&text);
            secrets.extend(uri_passwords(&lower));
            secrets.extend(assigned_secrets(&lower));
            secrets.extend(sql_passwords(&lower));
            if redact {
                secrets.extend(sql_text(&lower));
            }
            masked(&text, secrets)
        })
        .collect()
}

fn masked(text: &str, mut secrets: Vec<Range<usize>>) -> String {
    secrets.retain(|range| !range.is_empty());
    secrets.sort_by_key(|range| range.start);
    let (mut result, mut done) = (String::new(), 0);
    for (index, range) in secrets.into_iter().enumerate() {
        if index == 0 || range.start > done {
            result.push_str(&text[done..range.start]);
            result.push_str(MASK);
        }
        done = done.max(range.end);
    }
    result + &text[done..]
}

fn is_secret_name(name: &str) -> bool {
    let name = name.trim_end_matches(|c: char| c.is_ascii_digit());
    SECRET_NAMES.iter().any(|ending| name.ends_with(ending))
}

/// Where the shell word or quoted value at `start` ends.
fn word_end(text: &str, start: usize) -> usize {
    let (mut closer, mut escaped) = (None, false);
    for (at, c) in text[start..].char_indices() {
        match c {
            _ if escaped => escaped = false,
            '\\' => escaped = true,
            _ if closer == Some(c) => closer = None,
            _ if closer.is_some() => {}
            '\'' | '"' => closer = Some(c),
            '{' => closer = Some('}'),
            _ if c.is_whitespace() => return start + at,
            _ => {}
        }
    }
    text.len()
}

/// What earlier words say about the next one.
#[derive(Default)]
struct Words {
    after_mysql_tool: bool,
    after_password_option: bool,
}

impl Words {
    /// `--password SECRET`, and `-pSECRET` for the MySQL tools.
    fn secrets(&mut self, argument: &str) -> Vec<Range<usize>> {
        let mut secrets = Vec::new();
        let mut start = 0;
        for piece in argument.split_inclusive(char::is_whitespace) {
            let word = piece.trim_end().trim_start_matches(['\'', '"', '(', '`']);
            let at = start + piece.trim_end().len() - word.len();
            if !word.is_empty() {
                // An argument that starts as a secret is one to its end, blanks included.
                let end = || {
                    if start == 0 {
                        argument.len()
                    } else {
                        word_end(argument, start)
                    }
                };
                if self.after_password_option && !word.starts_with("--") {
                    secrets.push(start..end());
                } else if self.after_mysql_tool && word.starts_with("-p") {
                    secrets.push(at + 2..end());
                }
                let lower = word.to_ascii_lowercase();
                let program = lower
                    .rsplit(['/', ';', '|', '&', '(', '`'])
                    .next()
                    .unwrap_or_default();
                self.after_mysql_tool |= ["mysql", "mariadb", "mycli", "mydumper"]
                    .iter()
                    .any(|tool| program.starts_with(tool));
                self.after_password_option = lower.starts_with('-')
                    && !lower.contains('=')
                    && is_secret_name(&lower)
                    && !PROMPT_OPTIONS
                        .iter()
                        .any(|prefix| lower.starts_with(prefix));
            }
            start += piece.len();
        }
        secrets
    }
}

/// `scheme://user:SECRET@host`, and Go's `user:SECRET@tcp(host)`.
fn uri_passwords(text: &str) -> Vec<Range<usize>> {
    let mut secrets = Vec::new();
    let mut add = |user_info: Range<usize>| {
        if let Some(colon) = text[user_info.clone()].find(':') {
            secrets.push(user_info.start + colon + 1..user_info.end);
        }
    };
    let starts: Vec<_> = text.match_indices("://").map(|(at, _)| at + 3).collect();
    for (index, &start) in starts.iter().enumerate() {
        let end = starts.get(index + 1).map_or(text.len(), |next| next - 3);
        if let Some(at) = text[start..end].rfind('@') {
            add(start..start + at);
        }
    }
    if starts.is_empty()
        && let Some(at) = text.rfind("@tcp(").or_else(|| text.rfind("@unix("))
    {
        add(0..at);
    }
    secrets
}

/// `password=SECRET` in an option, a variable, a query string or a connection string; `"password": SECRET`.
fn assigned_secrets(text: &str) -> Vec<Range<usize>> {
    let mut secrets: Vec<Range<usize>> = Vec::new();
    for (at, sign) in text.match_indices(['=', ':']) {
        let name = text[..at].trim_end();
        let bare_name = name.trim_end_matches(['"', '\'', '\\']);
        let is_pair = sign == "=" || bare_name.len() < name.len();
        if !is_pair
            || !is_secret_name(bare_name)
            || secrets.last().is_some_and(|last| at < last.end)
        {
            continue;
        }
        let start = text.len() - text[at + 1..].trim_start().len();
        let is_whole_argument = !name.contains(char::is_whitespace);
        let end = if is_whole_argument || name.contains(';') {
            text.len()
        } else {
            word_end(text, start)
        };
        secrets.push(start..end);
    }
    secrets
}

/// All that follows the first of these keywords, where it stands as a word and more comes after it.
fn after_keyword(
    text: &str,
    keywords: &[&str],
    follows: impl Fn(&str) -> bool,
) -> Option<Range<usize>> {
    let in_word = |c: char| c.is_alphanumeric() || c == '_';
    let ends = keywords.iter().filter_map(|keyword| {
        let mut found = text
            .match_indices(keyword)
            .map(|(at, _)| (&text[..at], at + keyword.len()));
        // `-eSELECT 1` is an option with its value attached.
        let starts_word = |before: &str| {
            !before.ends_with(in_word) || (before.len() == 2 && before.starts_with('-'))
        };
        found.find(|&(before, end)| {
            starts_word(before) && !text[end..].starts_with(in_word) && follows(&text[end..])
        })
    });
    let end = ends.map(|(_, end)| end).min()?;
    Some(text.len() - text[end..].trim_start().len()..text.len())
}

/// `PASSWORD 'SECRET'` and `IDENTIFIED BY 'SECRET'`.
fn sql_passwords(text: &str) -> Option<Range<usize>> {
    let is_literal = |rest: &str| {
        let rest = rest.trim_start_matches([' ', '\t', '\n', '(', '\\']);
        ["'", "e'", "$$", "by ", "with ", "via ", "for "]
            .iter()
            .any(|start| rest.starts_with(start))
            && rest.len() > 1
    };
    after_keyword(text, &["password", "identified"], is_literal)
}

/// A statement's quoting inside a script cannot be told from the script's own, so all of it goes.
fn sql_text(text: &str) -> Option<Range<usize>> {
    after_keyword(text, &SQL_KEYWORDS, |rest| {
        rest.starts_with(|c: char| c.is_whitespace() || "('\"*".contains(c))
            || rest.starts_with("/*")
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shown(argv: &str, redact: bool) -> String {
        hide(&argv.split('¦').collect::<Vec<_>>(), redact).join("¦")
    }

    #[test]
    fn passwords_are_hidden() {
        for (argv, expected) in [
            (
                "psql¦postgres://al:s3@c/r et@db:5432/shop",
                "psql¦postgres://al:***@db:5432/shop",
            ),
            (
                "psql¦postgres://db/shop?password=s3&x=1",
                "psql¦postgres://db/shop?password=***",
            ),
            (
                "psql¦host=db password = 's3 \\' é' user=al",
                "psql¦host=db password = *** user=al",
            ),
            (
                "app¦Server=db; Pwd=s3 cret;Uid=al",
                "app¦Server=db; Pwd=***",
            ),
            (
                "app¦--password=s3 cret¦--password¦s3 cret¦db",
                "app¦--password=***¦--password¦***¦db",
            ),
            (
                "sysbench¦--mysql-password=s3¦run",
                "sysbench¦--mysql-password=***¦run",
            ),
            (
                "env¦PGPASSWORD=s3¦MYSQL_PWD=s3¦psql",
                "env¦PGPASSWORD=***¦MYSQL_PWD=***¦psql",
            ),
            (
                "/usr/bin/mariadb-dump¦-ps3¦-P3306¦-p",
                "/usr/bin/mariadb-dump¦-p***¦-P3306¦-p",
            ),
            (
                "sh¦-c¦mysql -p's3 cret' db --password s3 x",
                "sh¦-c¦mysql -p*** db --password *** x",
            ),
            (
                "app¦al:s3@tcp(db:3306)/shop",
                "app¦al:***@tcp(db:3306)/shop",
            ),
            ("app¦{\"password\": \"s3\"}", "app¦{\"password\": ***"),
            (
                "psql¦-c¦ALTER ROLE al PASSWORD 's3'",
                "psql¦-c¦ALTER ROLE al PASSWORD ***",
            ),
            (
                "mysql¦-e¦create user al identified by 's3'",
                "mysql¦-e¦create user al identified ***",
            ),
        ] {
            assert_eq!(shown(argv, false), expected);
        }
    }

    #[test]
    fn other_arguments_stay() {
        for argv in [
            "psql¦-p5432¦--no-password¦postgres://al@db:5432/shop",
            "cp¦-pr¦/etc/passwd¦¦é",
            "sqlite3¦shop.db¦select password from users where id = 7",
        ] {
            assert_eq!(shown(argv, false), argv);
        }
    }

    #[test]
    fn redacting_hides_sql_text() {
        assert_eq!(
            shown("sqlite3¦update.db¦INSERT INTO t VALUES('x', 42)", true),
            "sqlite3¦update.db¦INSERT ***"
        );
        assert_eq!(
            shown("python3¦-c¦db.run(\"select'x'\")", true),
            "python3¦-c¦db.run(\"select***"
        );
        assert_eq!(shown("mysql¦-eselect 42", true), "mysql¦-eselect ***");
    }

    #[test]
    fn no_mix_of_pieces_panics() {
        let pieces = [
            "password", "=", ":", "://", "@", "@tcp(", "'", "\"", "\\", " ", "\u{a0}", "é", "-p",
            "mysql", "--", "set", ";",
        ];
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let mut argument = || {
                (0..8)
                    .map(|_| pieces[random.usize(..pieces.len())])
                    .collect::<String>()
            };
            assert_eq!(hide(&[argument(), argument()], true).len(), 2);
        }
    }
}
