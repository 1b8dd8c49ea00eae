//! Decides which names a watch's pattern means.

use memchr::memmem;

use super::name::{self, Name};
use crate::config::NamePattern;

/// How well a name fits. Only the best fits count: `state` means `ns::state` if there is no `::state`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fit {
    Trailing,
    Whole,
}

pub fn keep_best<T>(found: Vec<(Fit, T)>) -> Vec<T> {
    let best = found.iter().map(|(fit, _)| *fit).max();
    let kept = found.into_iter().filter(|(fit, _)| Some(*fit) == best);
    kept.map(|(_, item)| item).collect()
}

pub struct Matcher<'a> {
    pattern: &'a NamePattern,
    /// The pattern in the form of [`Name::text`].
    wanted: String,
    /// The last identifier of an exact name, and its forms inside a mangled name.
    identifier: Option<(String, [String; 2])>,
}

impl<'a> Matcher<'a> {
    pub fn new(pattern: &'a NamePattern) -> Self {
        let wanted = name::without_parameters(pattern.as_str());
        let identifier = name::segments(&wanted)
            .last()
            .map(|last| name::head(last))
            .filter(|last| !pattern.is_glob() && !last.is_empty())
            .filter(|last| {
                last.bytes()
                    .all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
            })
            .map(|last| {
                let mangled = ["", "_"].map(|gap| format!("{}{gap}{last}", last.len()));
                (last.to_owned(), mangled)
            });
        Self {
            pattern,
            wanted,
            identifier,
        }
    }

    /// A word that every matching name contains.
    pub fn identifier(&self) -> Option<&str> {
        self.identifier.as_ref().map(|(plain, _)| plain.as_str())
    }

    /// Rules out most symbols without demangling them.
    pub fn may_match(&self, symbol: &[u8]) -> bool {
        let Some((plain, mangled)) = &self.identifier else {
            return true;
        };
        let contains = |word: &String| memmem::find(symbol, word.as_bytes()).is_some();
        if symbol.starts_with(plain.as_bytes()) {
            true
        } else if name::is_mangled(symbol) {
            mangled.iter().any(contains)
        } else {
            symbol.contains(&b'.') && contains(plain)
        }
    }

    /// Whether the pattern is the symbol as `nm` prints it.
    pub fn is_literally(&self, symbol: &[u8]) -> bool {
        name::without_version(symbol) == self.pattern.as_str().as_bytes()
    }

    pub fn is_qualified(&self) -> bool {
        self.wanted.contains("::")
    }

    pub fn fit(&self, name: &Name) -> Option<Fit> {
        if !name.text.contains([':', '<']) {
            return self.accepts(&name.text).then_some(Fit::Whole);
        }
        let bare = name.bare();
        let forms = [name.text.as_str(), &bare];
        if forms.iter().any(|form| self.accepts(form)) {
            // `s*` does not ask for all of `std::`.
            return (self.is_qualified() || !name.is_runtime()).then_some(Fit::Whole);
        }
        let ends_with_pattern = |form: &&str| {
            let segments = name::segments(form);
            (1..segments.len()).any(|from| self.accepts(&segments[from..].join("::")))
        };
        if !forms.iter().any(ends_with_pattern) || name.is_runtime() {
            None
        } else if name.is_function_static || self.pattern.is_glob() {
            Some(Fit::Whole)
        } else {
            Some(Fit::Trailing)
        }
    }

    fn accepts(&self, text: &str) -> bool {
        if self.pattern.is_glob() {
            return self.pattern.matches(text);
        }
        let is_visible = |byte: &u8| *byte != b' ';
        text.bytes()
            .filter(is_visible)
            .eq(self.wanted.bytes().filter(is_visible))
    }
}
