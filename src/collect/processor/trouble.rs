//! Why an event was stored without the processor's say, and the diagnostics that count such events.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::{Duration, Instant};

use crate::event::Diagnostic;

/// A trouble that lasts is reported this often, so that diagnostics do not swamp the log.
const REPORT_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Trouble {
    Late,
    Malformed,
    Unanswered,
    Surplus,
    /// It costs no event: the answers could be told from the rest.
    Noise,
    /// How it ended, or why it could not start.
    Ended(Rc<str>),
    Behind,
    TooLong,
}

impl Trouble {
    fn describe(&self) -> (&'static str, &str) {
        match self {
            Self::Late => ("late", "took longer than --processor-timeout"),
            Self::Malformed => (
                "malformed",
                "gave an answer that is not keep, drop, annotate with an object `annotations` or enrich with an object `extra`",
            ),
            Self::Unanswered => (
                "unanswered",
                "did not answer every event, and was stopped (does it flush its output?)",
            ),
            Self::Surplus => ("malformed", "gave more answers than it got events"),
            Self::Noise => (
                "noise",
                "printed lines that are no answers; print them to stderr",
            ),
            Self::Ended(how) => ("failed", how),
            Self::Behind => ("skipped", "is too slow for this many events"),
            Self::TooLong => ("skipped", "is not given snapshots of over 256 KiB"),
        }
    }
}

/// The troubles of one log that no diagnostic tells of yet.
#[derive(Default)]
pub struct Troubles(BTreeMap<Trouble, Unreported>);

#[derive(Default)]
struct Unreported {
    times: u64,
    last_report: Option<Instant>,
}

impl Troubles {
    pub fn note(&mut self, trouble: Trouble) {
        self.0.entry(trouble).or_default().times += 1;
    }

    /// The diagnostics that are due, or all of them at the log's end.
    pub fn take(&mut self, is_end: bool) -> Vec<Diagnostic> {
        let mut diagnostics = Vec::new();
        for (trouble, unreported) in &mut self.0 {
            let is_due = match unreported.last_report {
                None => true,
                Some(_) if *trouble == Trouble::Noise => false,
                Some(then) => is_end || then.elapsed() >= REPORT_INTERVAL,
            };
            if unreported.times == 0 || !is_due {
                continue;
            }
            unreported.last_report = Some(Instant::now());
            let times = std::mem::take(&mut unreported.times);
            let (code, what) = trouble.describe();
            let unprocessed = (*trouble != Trouble::Noise).then_some(times);
            let effect = unprocessed.map_or("", |_| "; those events are kept unchanged");
            let message = format!("the custom processor {what}{effect}");
            diagnostics.push(Diagnostic {
                unprocessed,
                ..Diagnostic::new(format!("processor_{code}"), message)
            });
        }
        diagnostics
    }
}
