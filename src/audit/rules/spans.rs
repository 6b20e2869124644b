//! A set of stretches of time.

use crate::model::{Time, span::Span};

/// In order, and none meets another.
#[derive(Clone, Debug, Default)]
pub struct Spans(Vec<Span>);

impl Spans {
    pub fn add(&mut self, new: Span) {
        if new.from <= new.to {
            let met = self.0.extract_if(.., |span| span.from <= new.to && new.from <= span.to);
            let joined = met.fold(new, Span::hull);
            self.0.insert(self.0.partition_point(|span| span.to < joined.from), joined);
        }
    }

    pub fn contains(&self, at: Time) -> bool {
        self.0.iter().any(|span| span.contains(at))
    }

    /// The earliest part of `wanted` that is not in the set.
    pub fn first_gap(&self, wanted: Span) -> Option<Span> {
        let from = match self.0.iter().find(|span| span.contains(wanted.from)) {
            Some(span) if wanted.to <= span.to => return None,
            Some(span) => span.to,
            None => wanted.from,
        };
        let next = self.0.iter().map(|span| span.from).find(|start| *start > from);
        (from <= wanted.to).then(|| Span { from, to: wanted.to }.until(next))
    }
}
