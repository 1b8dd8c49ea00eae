//! Globs over symbol names and over source paths.

use std::fmt;

use globset::{GlobBuilder, GlobSet, GlobSetBuilder};

use super::brackets;
use super::value::quoted;

/// A symbol's name, or a glob over names.
#[derive(Debug, Clone)]
pub struct NamePattern {
    text: String,
    matcher: Matcher,
}

#[derive(Debug, Clone)]
enum Matcher {
    Exact,
    /// The only wildcard is `*`. That needs no regex, which would slow every process's start.
    Stars,
    Glob(GlobSet),
}

impl NamePattern {
    /// The error says what is wrong with the glob.
    pub fn parse(text: &str) -> Result<Self, String> {
        let matcher = if text.contains(['?', '[', '{']) && !text.ends_with("[]") {
            Matcher::Glob(compile([text.to_owned()])?)
        } else if text.contains('*') {
            Matcher::Stars
        } else {
            Matcher::Exact
        };
        let text = text.to_owned();
        Ok(Self { text, matcher })
    }

    pub fn matches(&self, name: &str) -> bool {
        match &self.matcher {
            Matcher::Exact => name == self.text,
            Matcher::Stars => match_stars(&self.text, name).is_some(),
            // Demangled names have brackets of their own, as in `main::{{closure}}`.
            Matcher::Glob(glob) => name == self.text || glob.is_match(name),
        }
    }

    /// Whether it matches a qualified name, or that name from one of its `::` on.
    pub fn matches_end_of(&self, name: &str) -> bool {
        self.matches(name)
            || name
                .match_indices("::")
                .any(|(at, _)| self.matches(&name[at + 2..]))
    }

    pub fn is_glob(&self) -> bool {
        !matches!(self.matcher, Matcher::Exact)
    }

    pub fn as_str(&self) -> &str {
        &self.text
    }
}

impl PartialEq for NamePattern {
    fn eq(&self, other: &Self) -> bool {
        self.text == other.text
    }
}

fn match_stars(pattern: &str, name: &str) -> Option<()> {
    let mut pieces = pattern.split('*');
    let mut rest = name.strip_prefix(pieces.next()?)?;
    rest = rest.strip_suffix(pieces.next_back()?)?;
    for piece in pieces {
        rest = rest.split_once(piece)?.1;
    }
    Some(())
}

fn compile(globs: impl IntoIterator<Item = String>) -> Result<GlobSet, String> {
    let explain = |error: globset::Error| error.kind().to_string().replace('\n', " ");
    let mut set = GlobSetBuilder::new();
    for glob in globs {
        let glob = GlobBuilder::new(&glob).literal_separator(true).build();
        set.add(glob.map_err(explain)?);
    }
    set.build().map_err(explain)
}

/// The source files whose variables may be watched. The default is all of them.
#[derive(Debug, Clone, Default)]
pub struct FileScope {
    globs: Vec<(String, GlobSet)>,
}

impl FileScope {
    /// Reads a list of globs, or the word `all`.
    pub fn parse(list: &str) -> Result<Self, String> {
        let mut globs = Vec::new();
        for text in brackets::list_items(list) {
            if text.eq_ignore_ascii_case("all") {
                return Ok(Self::default());
            }
            let set = compile_for_paths(text).map_err(|problem| {
                let text = quoted(text);
                format!("expected a glob such as src/** or *.c, got {text}: {problem}")
            })?;
            globs.push((text.to_owned(), set));
        }
        Ok(Self { globs })
    }

    /// `path` is a source file as the compiler recorded it: absolute, or relative to anything.
    pub fn matches(&self, path: &str) -> bool {
        self.is_all() || {
            let path = without_dots(path);
            self.globs.iter().any(|(_, set)| set.is_match(&path))
        }
    }

    pub fn is_all(&self) -> bool {
        self.globs.is_empty()
    }
}

/// A relative glob may start at any folder, and one that names a folder covers what is in it.
fn compile_for_paths(glob: &str) -> Result<GlobSet, String> {
    let glob = match without_dots(glob) {
        glob if glob.is_empty() || glob == "/" => "**".to_owned(),
        glob if glob.starts_with('/') => glob,
        glob => format!("**/{glob}"),
    };
    let contents = (!glob.ends_with('*')).then(|| format!("{glob}/**"));
    compile(contents.into_iter().chain([glob]))
}

/// Resolves `.` and `..` by the text alone, since the sources may be on another machine.
fn without_dots(path: &str) -> String {
    let mut parts = Vec::new();
    for part in path.split('/') {
        match part {
            "" | "." => {}
            ".." => _ = parts.pop(),
            _ => parts.push(part),
        }
    }
    let root = if path.starts_with('/') { "/" } else { "" };
    format!("{root}{}", parts.join("/"))
}

impl fmt::Display for FileScope {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.is_all() {
            return f.write_str("all");
        }
        let texts: Vec<&str> = self.globs.iter().map(|(text, _)| text.as_str()).collect();
        f.write_str(&texts.join(","))
    }
}

impl PartialEq for FileScope {
    fn eq(&self, other: &Self) -> bool {
        self.to_string() == other.to_string()
    }
}
