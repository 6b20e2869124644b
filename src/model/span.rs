//! A stretch of time.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Time;

/// Singapay's lists reach back twelve months.
pub const LIST_RETENTION: Duration = Duration::from_secs(360 * 24 * 3600);
/// How late an entry may appear, or be backdated, and still be found by reading on from a span.
pub const OVERLAP: Duration = Duration::from_secs(30 * 60);

/// Both ends are in it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Span {
    pub from: Time,
    pub to: Time,
}

impl Span {
    pub fn contains(self, at: Time) -> bool {
        self.from <= at && at <= self.to
    }

    pub fn until(self, end: Option<Time>) -> Self {
        Self { to: end.map_or(self.to, |end| end.min(self.to)), ..self }
    }

    /// From the earlier start to the later end, with any gap between.
    pub fn hull(self, other: Self) -> Self {
        Self { from: self.from.min(other.from), to: self.to.max(other.to) }
    }

    /// Both as one if they meet, and otherwise the later.
    pub fn joined(self, other: Self) -> Self {
        match (self.to < other.from, other.to < self.from) {
            (true, _) => other,
            (_, true) => self,
            _ => self.hull(other),
        }
    }
}
