//! What the processor says, and which event each of its lines is about.

use serde_json::{Map, Value};

use super::trouble::Trouble;
use crate::event::json::JsonBuffer;

/// What becomes of one event.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Verdict {
    /// With these JSON members added, each after a comma.
    Keep(Vec<u8>),
    Drop,
    Unchanged(Trouble),
}

/// One line of the processor's output.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Line {
    /// It has an `action`, so it is meant as an answer, even if it is a bad one.
    Answer(Verdict),
    /// Either a garbled answer or something printed besides the answers. Only the count can tell.
    Text,
}

impl Line {
    pub fn parse(line: &[u8]) -> Self {
        let line = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line);
        let malformed = Verdict::Unchanged(Trouble::Malformed);
        match serde_json::from_slice::<Map<String, Value>>(line) {
            Ok(answer) if answer.contains_key("action") => {
                Self::Answer(verdict_of(&answer).unwrap_or(malformed))
            }
            Err(_) if line.starts_with(b"{\"action\"") => Self::Answer(malformed),
            _ => Self::Text,
        }
    }
}

fn verdict_of(answer: &Map<String, Value>) -> Option<Verdict> {
    let required = match answer["action"].as_str()? {
        "keep" => return Some(Verdict::Keep(Vec::new())),
        "drop" => return Some(Verdict::Drop),
        "annotate" => "annotations",
        "enrich" => "extra",
        _ => return None,
    };
    answer.get(required)?;
    let mut members = Vec::new();
    for name in ["annotations", "extra"] {
        if let Some(value) = answer.get(name) {
            let object = value.as_object()?;
            members.raw(",\"").raw(name).raw("\":").value(object);
        }
    }
    Some(Verdict::Keep(members))
}

/// The lines heard since a group of events was sent.
///
/// Answers carry no id, so one that is left out or doubled would shift all that follow onto the
/// wrong events. None is therefore used until the group's count has come out right.
pub struct Replies {
    expected: usize,
    /// Every answer up to the expected number, and text for as long as it could be an answer.
    lines: Vec<Line>,
    pub answers: usize,
    pub texts: usize,
}

impl Replies {
    pub fn new(expected: usize) -> Self {
        Self {
            expected,
            lines: Vec::new(),
            answers: 0,
            texts: 0,
        }
    }

    /// Returns whether the line may be the answer to an event.
    pub fn add(&mut self, line: Line) -> bool {
        let may_answer = match line {
            Line::Answer(_) => {
                self.answers += 1;
                self.answers <= self.expected
            }
            Line::Text => {
                self.texts += 1;
                self.answers + self.texts <= self.expected
            }
        };
        if may_answer {
            self.lines.push(line);
        }
        may_answer
    }

    /// Whether there is one line for each event, if text counts as a garbled answer.
    pub fn has_garbled_answers(&self) -> bool {
        self.texts > 0 && self.answers + self.texts == self.expected
    }

    /// A verdict for each event, if the lines can be matched to them. A processor that has ended
    /// may have answered only the first few.
    pub fn verdicts(self, ending: Option<&Trouble>) -> Option<Vec<Verdict>> {
        let is_cut_short = ending.is_some() && self.texts == 0 && self.answers < self.expected;
        let text_answers = self.has_garbled_answers() && ending.is_none();
        if !(self.answers == self.expected || text_answers || is_cut_short) {
            return None;
        }
        let heard = self.lines.into_iter().filter_map(|line| match line {
            Line::Answer(verdict) => Some(verdict),
            Line::Text => text_answers.then_some(Verdict::Unchanged(Trouble::Malformed)),
        });
        let unheard = ending.cloned().map(Verdict::Unchanged).into_iter().cycle();
        Some(heard.chain(unheard).take(self.expected).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MALFORMED: Verdict = Verdict::Unchanged(Trouble::Malformed);
    const DROP: &str = r#"{"action":"drop"}"#;

    #[test]
    fn answers_are_told_from_bad_answers_and_from_text() {
        let kept = |members: &str| Line::Answer(Verdict::Keep(members.into()));
        for (line, expected) in [
            ("\u{feff} {\"action\": \"keep\"}\r", kept("")),
            (
                r#"{"extra":{"a":"\n"},"action":"enrich"}"#,
                kept(r#","extra":{"a":"\n"}"#),
            ),
            (
                r#"{"action":"annotate","annotations":{},"extra":{}}"#,
                kept(r#","annotations":{},"extra":{}"#),
            ),
            (r#"{"action":"annotate"}"#, Line::Answer(MALFORMED)),
            (r#"{"action":"enrich","extra":1}"#, Line::Answer(MALFORMED)),
            (r#"{"action":"explode"}"#, Line::Answer(MALFORMED)),
            (r#"{"action":"kee"#, Line::Answer(MALFORMED)),
            (r#"{"type":"write"}"#, Line::Text),
            ("", Line::Text),
        ] {
            assert_eq!(Line::parse(line.as_bytes()), expected, "{line}");
        }
    }

    #[test]
    fn lines_are_used_only_when_their_count_fits() {
        let verdicts = |lines: &[&str], ending| {
            let mut replies = Replies::new(2);
            for line in lines {
                replies.add(Line::parse(line.as_bytes()));
            }
            replies.verdicts(ending)
        };
        let both = Some(vec![Verdict::Drop; 2]);
        assert_eq!(verdicts(&["hi", DROP, "hi", "hi", DROP], None), both);
        let garbled = Some(vec![MALFORMED, Verdict::Drop]);
        assert_eq!(verdicts(&["hi", DROP], None), garbled);
        for unclear in [&[DROP][..], &[DROP; 3], &["hi", "hi", DROP]] {
            assert_eq!(verdicts(unclear, None), None);
        }
        let ended = Trouble::Ended("ended".into());
        let first = Some(vec![Verdict::Drop, Verdict::Unchanged(ended.clone())]);
        assert_eq!(verdicts(&[DROP], Some(&ended)), first);
        assert_eq!(verdicts(&["hi", DROP], Some(&ended)), None);
    }
}
