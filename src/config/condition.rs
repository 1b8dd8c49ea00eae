//! The grammar of `--stop-when`.

use std::cmp::Ordering;
use std::ffi::OsStr;

use super::value::{self, quoted};
use super::{PathStep, WatchSpec, WatchTarget, brackets, spec};

const FORMS: &str =
    "a watch spec, alone or with ==, !=, <, <=, > or >= and a value, as in config.port==0";

/// Longer ones first.
const OPERATORS: [(&str, &[Ordering]); 6] = [
    ("==", &[Ordering::Equal]),
    ("!=", &[Ordering::Less, Ordering::Greater]),
    ("<=", &[Ordering::Less, Ordering::Equal]),
    (">=", &[Ordering::Greater, Ordering::Equal]),
    ("<", &[Ordering::Less]),
    (">", &[Ordering::Greater]),
];

#[derive(Debug, Clone, PartialEq)]
pub struct Condition {
    /// As the user wrote it.
    pub text: String,
    pub subject: WatchSpec,
    /// `None` matches every write.
    pub test: Option<Test>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Test {
    accepted: &'static [Ordering],
    pub value: Literal,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Literal {
    Integer(i128),
    Float(f64),
    /// An enumerator, or the text in a `char` array.
    Text(String),
}

impl Test {
    /// `None` stands for values that have no order, as NaN has none. They are only unequal.
    pub fn accepts(&self, order: Option<Ordering>) -> bool {
        order.map_or(self.accepted == OPERATORS[1].1, |order| {
            self.accepted.contains(&order)
        })
    }

    pub fn is_about_order(&self) -> bool {
        OPERATORS[2..].iter().any(|known| known.1 == self.accepted)
    }
}

impl Literal {
    fn parse(text: &str) -> Result<Self, &'static str> {
        let (sign, digits) = text.strip_prefix('-').map_or((1, text), |rest| (-1, rest));
        let integer = match digits.strip_prefix("0x") {
            Some(hex) => u64::from_str_radix(hex, 16),
            None => digits.parse(),
        };
        let is_name = text.starts_with(|c: char| c.is_alphabetic() || c == '_')
            && text.chars().all(|c| c.is_alphanumeric() || c == '_');
        Ok(match (text.as_bytes(), integer, text.parse()) {
            ([], ..) => return Err("the value is missing"),
            (b"true", ..) => Self::Integer(1),
            (b"false" | b"NULL" | b"null" | b"nullptr", ..) => Self::Integer(0),
            (_, Ok(number), _) => Self::Integer(sign * i128::from(number)),
            _ if is_name => Self::Text(text.into()),
            (_, _, Ok(number)) => Self::Float(number),
            ([b'"', .., b'"'], ..) => Self::Text(text[1..text.len() - 1].into()),
            (&[b'\'', byte, b'\''], ..) => Self::Integer(byte.into()),
            _ => return Err("the value is no number, name or \"text\""),
        })
    }
}

impl Condition {
    pub fn parse(given: &OsStr) -> Result<Option<Self>, String> {
        let text = value::utf8(given)?.trim();
        let refusal = |problem| {
            format!(
                "bad condition {}: {problem}; expected {FORMS}",
                quoted(text)
            )
        };
        // A template's brackets are part of the name, and so is the arrow that the spec will refuse.
        let operator_at = |at: usize| {
            let (sign, accepted) = OPERATORS
                .iter()
                .find(|(sign, _)| text[at..].starts_with(sign))?;
            let is_template = *sign == "<" && text[at..].contains(">::");
            let is_in_name =
                text[..at].ends_with('-') || brackets::outside(&text[..at]).missing.is_some();
            (!is_template && !is_in_name)
                .then(|| (&text[..at], *accepted, &text[at + sign.len()..]))
        };
        let (subject, test) = match text.char_indices().find_map(|(at, _)| operator_at(at)) {
            Some((subject, accepted, value)) => {
                let value = Literal::parse(value.trim()).map_err(refusal)?;
                (subject, Some(Test { accepted, value }))
            }
            None if text.contains('=') => return Err(refusal("equality is written ==")),
            None => (text, None),
        };
        Ok(Some(Self {
            text: text.into(),
            subject: WatchSpec::parse(subject.trim())?,
            test,
        }))
    }

    pub fn show(condition: &Option<Self>) -> String {
        condition.as_ref().map_or("", |known| &known.text).into()
    }

    /// If the subject lies in the variable of this name: the path to it from the variable's root.
    pub fn path_within(&self, variable: &str) -> Option<&[PathStep]> {
        let (root, watched) = spec::split_path(variable);
        match &self.subject.target {
            WatchTarget::Global { name, path, .. } => {
                let fits = name.matches_end_of(root) && path.starts_with(&watched);
                fits.then_some(&path[..])
                    .or((variable == self.subject.text).then_some(&[]))
            }
            WatchTarget::Local { path, .. } => {
                let (own, _) = spec::split_path(&self.subject.text);
                (own == root && path.starts_with(&watched)).then_some(path)
            }
            WatchTarget::HeapFunction(name) => name
                .matches_end_of(variable.strip_prefix("heap:")?)
                .then_some(&[]),
            WatchTarget::HeapLine { .. } => (variable == self.subject.text).then_some(&[]),
        }
    }

    /// Whether this spec watches the subject already.
    pub(super) fn is_covered_by(&self, spec: &WatchSpec) -> bool {
        match (&spec.target, &self.subject.target) {
            (
                WatchTarget::Global { name, path, .. },
                WatchTarget::Global {
                    name: own,
                    path: own_path,
                    ..
                },
            ) => name.matches(own.as_str()) && own_path.starts_with(path),
            _ => self.path_within(&spec.text).is_some(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Result<Condition, String> {
        Condition::parse(text.as_ref()).map(Option::unwrap)
    }

    #[test]
    fn the_subject_and_the_value_are_told_apart() {
        for (text, subject, value) in [
            ("config.port==0", "config.port", Some(Literal::Integer(0))),
            ("t[2] <= -0x10", "t[2]", Some(Literal::Integer(-16))),
            ("rate>1e-3", "rate", Some(Literal::Float(0.001))),
            ("n<3", "n", Some(Literal::Integer(3))),
            ("mode != inf", "mode", Some(Literal::Text("inf".into()))),
            ("name==\"a<b\"", "name", Some(Literal::Text("a<b".into()))),
            ("Box<int>::n>1", "Box<int>::n", Some(Literal::Integer(1))),
            ("head==NULL", "head", Some(Literal::Integer(0))),
            ("heap:parser.c:42", "heap:parser.c:42", None),
        ] {
            let found = parse(text).unwrap();
            assert_eq!(
                (&*found.subject.text, found.test.map(|test| test.value)),
                (subject, value)
            );
        }
        for (text, cause) in [
            ("a=1", "written =="),
            ("a==", "missing"),
            ("a==1 && b", "no number"),
            ("a->b==1", "pointers"),
        ] {
            assert!(parse(text).unwrap_err().contains(cause), "{text}");
        }
    }

    #[test]
    fn a_subject_is_found_in_the_variables_that_hold_it() {
        let condition = parse("config.peers[1].port==0").unwrap();
        let holds = |name| condition.path_within(name).is_some();
        assert!(
            [
                "config",
                "ns::config",
                "config.peers",
                "config.peers[1].port"
            ]
            .into_iter()
            .all(holds)
        );
        assert!(
            !["configs", "config.peers[0]", "config.name"]
                .into_iter()
                .any(holds)
        );
    }
}
