//! The grammar of `--watch`.

use std::ffi::OsStr;

use super::value::{self, quoted};
use super::{MAX_WATCH_SPECS, NamePattern, brackets};

const FORMS: &str = "NAME, GLOB, NAME.FIELD, NAME[INDEX], LIBRARY:NAME, heap:FUNCTION, \
                     heap:FILE:LINE or local:FUNCTION:NAME";

const SOURCE_SUFFIXES: &[&str] = &[".c", ".cc", ".cpp", ".cxx", ".h", ".hh", ".hpp", ".rs"];

#[derive(Debug, Clone, PartialEq)]
pub struct WatchSpec {
    /// As the user wrote it.
    pub text: String,
    pub target: WatchTarget,
}

#[derive(Debug, Clone, PartialEq)]
pub enum WatchTarget {
    Global {
        library: Option<String>,
        name: NamePattern,
        path: Vec<PathStep>,
    },
    HeapFunction(NamePattern),
    HeapLine {
        file: String,
        line: u32,
    },
    Local {
        function: NamePattern,
        name: String,
        path: Vec<PathStep>,
    },
}

/// One step from a variable to a part of it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum PathStep {
    Field(String),
    Index(u64),
}

impl WatchSpec {
    /// Reads one spec. The error is a line that says what is wrong and which forms exist.
    pub fn parse(text: &str) -> Result<Self, String> {
        let target = parse_target(text)
            .map_err(|problem| format!("bad spec {}: {problem}; expected {FORMS}", quoted(text)))?;
        let text = text.to_owned();
        Ok(Self { text, target })
    }
}

/// Reads a list of specs, and drops repeats.
pub fn parse_list(list: &OsStr) -> Result<Vec<WatchSpec>, String> {
    let mut specs: Vec<WatchSpec> = Vec::new();
    for text in brackets::list_items(value::utf8(list)?) {
        if specs.iter().any(|spec| spec.text == text) {
            continue;
        }
        if specs.len() == MAX_WATCH_SPECS {
            return Err(format!(
                "expected at most {MAX_WATCH_SPECS} specs; a glob such as g_* counts as one"
            ));
        }
        specs.push(WatchSpec::parse(text)?);
    }
    Ok(specs)
}

pub fn show_list(specs: &[WatchSpec]) -> String {
    let texts: Vec<&str> = specs.iter().map(|spec| spec.text.as_str()).collect();
    texts.join(",")
}

fn parse_target(text: &str) -> Result<WatchTarget, String> {
    if let Some(bracket) = brackets::outside(text).missing {
        return Err(format!("a closing {bracket} is missing"));
    }
    if text.contains(char::is_control) {
        return Err("it holds a control character".into());
    }
    let is_lone_colon = |at: usize, character| {
        character == ':' && !text[..at].ends_with(':') && !text[at + 1..].starts_with(':')
    };
    let parts: Vec<&str> = brackets::split(text, is_lone_colon)
        .into_iter()
        .map(str::trim)
        .collect();
    if parts
        .iter()
        .any(|part| part.is_empty() || part.ends_with(':'))
    {
        return Err("a name is missing".into());
    }
    match (parts[0].to_ascii_lowercase().as_str(), &parts[1..]) {
        ("heap", [file]) if SOURCE_SUFFIXES.iter().any(|end| file.ends_with(end)) => {
            Err("the file needs a line number".into())
        }
        ("heap", [function]) => name_pattern(function).map(WatchTarget::HeapFunction),
        ("heap", &[file, line]) => match line.parse() {
            Ok(line @ 1..) => Ok(WatchTarget::HeapLine {
                file: file.into(),
                line,
            }),
            _ => Err("the line must be a number from 1 up".into()),
        },
        ("local", [_]) => Err("a local needs its function and its name".into()),
        ("local", &[function, name]) => {
            let (name, path) = split_path(name);
            Ok(WatchTarget::Local {
                function: name_pattern(function)?,
                name: name.into(),
                path,
            })
        }
        (_, []) => parse_global(None, parts[0]),
        (_, [name]) => parse_global(Some(parts[0]), name),
        _ => Err("it has too many colons".into()),
    }
}

fn name_pattern(name: &str) -> Result<NamePattern, String> {
    NamePattern::parse(name.strip_prefix("::").unwrap_or(name))
}

/// The name ends where the rest reads as a path. So `[3]` is an index, and `[0-9]` part of a glob.
fn parse_global(library: Option<&str>, text: &str) -> Result<WatchTarget, String> {
    let (mut name, mut path) = (text, Vec::new());
    for (at, character) in brackets::outside(text).characters {
        let rest = &text[at..];
        if let Some(steps) = parse_path(rest) {
            (name, path) = (&text[..at], steps);
            break;
        }
        match character {
            '.' => return Err("a field needs a plain name, and an index a number".into()),
            '[' if rest.starts_with("[]") || rest.starts_with("[-") => {
                return Err("an index must be a number from 0 up".into());
            }
            '-' if rest.starts_with("->") => {
                return Err("pointers are not followed, so watch the allocation".into());
            }
            ' ' | ';' if !rest.contains("::") => return Err("commas separate specs".into()),
            _ => {}
        }
    }
    if name.is_empty() {
        return Err("a name is missing".into());
    }
    Ok(WatchTarget::Global {
        library: library.map(Into::into),
        name: name_pattern(name)?,
        path,
    })
}

/// A variable's name without the path at its end, and that path.
pub fn split_path(name: &str) -> (&str, Vec<PathStep>) {
    let mut marks = name.match_indices(['.', '[']);
    marks
        .find_map(|(at, _)| Some((&name[..at], parse_path(&name[at..])?)))
        .unwrap_or((name, Vec::new()))
}

fn parse_path(mut text: &str) -> Option<Vec<PathStep>> {
    let mut steps = Vec::new();
    while !text.is_empty() {
        if let Some(rest) = text.strip_prefix('.') {
            let field;
            (field, text) = rest.split_at(rest.find(['.', '[']).unwrap_or(rest.len()));
            let is_name_character = |c: char| c.is_alphanumeric() || c == '_' || c == '$';
            if field.is_empty() || !field.chars().all(is_name_character) {
                return None;
            }
            steps.push(PathStep::Field(field.into()));
        } else {
            let index;
            (index, text) = text.strip_prefix('[')?.split_once(']')?;
            steps.push(PathStep::Index(match index.strip_prefix("0x") {
                Some(hex) => u64::from_str_radix(hex, 16).ok()?,
                None => index.trim().parse().ok()?,
            }));
        }
    }
    Some(steps)
}
