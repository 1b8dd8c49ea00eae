//! Which variables lie on one page.

use std::ops::Range;

use memwatch_core::ring::record::VariableKey;

use crate::runtime::sys::PAGE;

#[derive(Clone, Copy)]
struct Span {
    start: u16,
    end: u16,
    /// The greatest end among this span and those before it.
    reach: u16,
    key: VariableKey,
}

/// Sorted by start. They may overlap.
#[derive(Default)]
pub struct Spans(Vec<Span>);

impl Spans {
    /// `range` counts from the page's start.
    pub fn insert(&mut self, range: Range<usize>, key: VariableKey) {
        let (start, end) = (range.start as u16, range.end as u16);
        let at = self.0.partition_point(|span| span.start <= start);
        if self.0.is_empty() {
            self.0.reserve_exact(1);
        }
        self.0.insert(
            at,
            Span {
                start,
                end,
                reach: end,
                key,
            },
        );
        self.measure_from(at);
    }

    pub fn remove(&mut self, key: VariableKey) {
        if let Some(at) = self.0.iter().position(|span| span.key == key) {
            self.0.remove(at);
            self.measure_from(at);
        }
    }

    fn measure_from(&mut self, first: usize) {
        let mut reach = self.0[..first].last().map_or(0, |span| span.reach);
        for span in &mut self.0[first..] {
            reach = reach.max(span.end);
            span.reach = reach;
        }
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The bytes around `at` that belong to the same one variable, or to none. `None` among overlapping ones.
    #[inline]
    pub fn stretch_around(&self, at: usize) -> Option<(Range<usize>, Option<VariableKey>)> {
        let (begun, later) = self
            .0
            .split_at(self.0.partition_point(|span| usize::from(span.start) <= at));
        let end = later.first().map_or(PAGE, |next| next.start.into());
        let reach = |spans: &[Span]| spans.last().map_or(0, |last| usize::from(last.reach));
        match begun.split_last() {
            Some((last, earlier)) if reach(begun) > at => (reach(earlier) <= at).then(|| {
                (
                    reach(earlier).max(last.start.into())..end.min(last.end.into()),
                    Some(last.key),
                )
            }),
            _ => Some((reach(begun)..end, None)),
        }
    }

    #[inline]
    pub fn over(&self, range: Range<usize>) -> impl Iterator<Item = VariableKey> {
        let (start, end) = (range.start as u16, range.end as u16);
        let candidates = &self.0[self.0.partition_point(|span| span.reach <= start)..];
        let begun = candidates.iter().take_while(move |span| span.start < end);
        begun
            .filter(move |span| span.end > start)
            .map(|span| span.key)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_search_finds_exactly_the_overlapping_spans() {
        let mut random = fastrand::Rng::with_seed(7);
        let mut range = |longest: usize| {
            let start = random.usize(..4096);
            start..(start + random.usize(1..=longest)).min(4096)
        };
        let (mut spans, mut model) = (Spans::default(), Vec::new());
        for key in 0..300 {
            model.push((range(if key % 20 == 0 { 2000 } else { 16 }), key));
            spans.insert(model[model.len() - 1].0.clone(), key);
            if key % 3 == 2 {
                spans.remove(model.remove(model.len() / 2).1);
            }
            let store = range(64);
            let mut found: Vec<_> = spans.over(store.clone()).collect();
            found.sort_unstable();
            if let Some((stretch, key)) = spans.stretch_around(store.start) {
                assert!(stretch.contains(&store.start));
                assert!(stretch.into_iter().all(|at| spans.over(at..at + 1).eq(key)));
            }
            let wanted = model
                .iter()
                .filter(|(span, _)| span.start < store.end && store.start < span.end);
            assert_eq!(found, wanted.map(|(_, key)| *key).collect::<Vec<_>>());
        }
    }
}
