//! Counts what a run could not cover, and keeps a few examples for the report.

use std::collections::BTreeSet;

use super::rules::{Gap, GapReason};
use crate::model::text::Text;

const EXAMPLES: usize = 5;

#[derive(Default)]
pub struct Sample {
    count: usize,
    examples: BTreeSet<String>,
    has_more: bool,
}

impl Sample {
    pub fn add(&mut self, example: &str) {
        let example = Text::new(example).to_string();
        self.count += 1;
        match self.examples.len() < EXAMPLES {
            true => _ = self.examples.insert(example),
            false => self.has_more |= !self.examples.contains(&example),
        }
    }

    pub fn count(&self) -> usize {
        self.count
    }

    pub fn gap(self, reason: GapReason, what: &str) -> Option<Gap> {
        let (count, examples) = (self.count, Vec::from_iter(self.examples).join(", "));
        let more = if self.has_more { ", ..." } else { "" };
        (count > 0).then(|| Gap::new(reason, format!("{what}: {count} ({examples}{more})")))
    }
}
