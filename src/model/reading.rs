//! One reading of a list, page by page, and when it is over.
//!
//! Its first pass goes newest first, so entries that arrive between two pages push others onto the
//! next page, where they are read twice, and never off it. A second pass may then ask for what was
//! processed, which is where an old entry that has turned paid shows up.
//!
//! The daemon, the audit and `check` all read a list by this one rule.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use strum::{EnumString, IntoStaticStr};

use super::{
    Time,
    entry::Number,
    margins::SKEW,
    span::{LIST_RETENTION, OVERLAP, Span},
};

/// The largest page that Singapay has been seen to grant.
pub const PAGE_SIZE: u32 = 100;
/// This many rows must come due within one interval for a [`Goal::Shortcut`] to be tried.
pub const WORTH_A_LIST: usize = 5;
const THOROUGH_EVERY: Duration = Duration::from_secs(5 * 60);
/// Even when the budget is short. It must be less than `OVERLAP`.
const THOROUGH_AT_LEAST_EVERY: Duration = Duration::from_secs(20 * 60);
/// How many rounds in a row may leave out the second pass.
pub const QUIET_ROUNDS: u32 = 7;
/// An entry that comes twice is noticed among this many of the latest.
const IDS_KEPT: usize = 500;
/// A page is tried this often before its reading is given up.
const TRIES: u8 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq, EnumString, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Reader {
    Head,
    Past,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Reading {
    pub goal: Goal,
    pub began_at: Time,
    pub page: u32,
    filter: Filter,
    /// A mark of the last page, and how often it has come again.
    last_page: Option<(String, u8)>,
    /// How often this page has failed.
    failures: u8,
    #[serde(default)]
    seen: Option<Seen>,
}

/// What a pass has seen since its first page.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Seen {
    distinct: u64,
    /// The lowest total that a page has given.
    total: Option<u64>,
    latest_ids: Vec<u64>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Goal {
    /// What is new. A quick round stops at entries that were stored by `known_by`, and proves
    /// nothing. A thorough one also reads everything from `since` on.
    Head {
        since: Time,
        thorough: bool,
        known_by: Option<Time>,
        /// It leaves out the second pass.
        #[serde(default)]
        quiet: bool,
    },
    /// A stretch that has not been read. If older entries have been, their `changes` are read too.
    Gap { span: Span, changes: bool },
    /// A stretch that is read a second time.
    Again(Span),
    /// One VA's entries, up to now unless they have been read from `to` on.
    Number { number: Number, from: Time, to: Option<Time> },
    /// Rows that could be asked about singly, and how many its pages have answered so far.
    Shortcut { from: Time, answered: u32 },
}

/// Which of an entry's times a pass goes by.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Filter {
    Listed,
    Processed,
}

/// The request for one page.
#[derive(Debug, PartialEq)]
pub struct Query<'a> {
    pub number: Option<&'a Number>,
    pub filter: Filter,
    pub from: Option<Time>,
    pub to: Option<Time>,
    pub page: u32,
}

/// How far the head of a list has been followed.
#[derive(Clone, Copy, Debug)]
pub struct Head {
    /// The newest span that has been read whole.
    pub whole: Span,
    /// When the last finished round began and ended.
    pub last_round: Span,
    /// When the last round began that saw the changes to old entries, and how many have followed.
    pub changes_at: Time,
    pub quiet_rounds: u32,
}

/// What one page showed.
#[derive(Clone, Debug, PartialEq)]
pub struct PageSummary {
    /// Whether more pages follow; `None` when the reply does not say.
    pub more: Option<bool>,
    /// Tells this page from others.
    pub mark: String,
    /// When the page's last entry was stored as it is now.
    pub last_stored_at: Option<Time>,
    /// The latest time on the page's second half. One backdated entry must not end a reading.
    pub reaches: Option<Time>,
    /// How many entries the list has in all, if it says.
    pub total: Option<u64>,
    /// A hash of each entry's id, or `None` for one that has none.
    pub ids: Vec<Option<u64>>,
}

#[derive(Debug, PartialEq)]
pub enum Step {
    Next(Reading),
    /// `whole` is what has now been read whole: of the list, or of the goal's number.
    Done {
        whole: Option<Span>,
    },
    /// It has reached the end of the list, and proves nothing.
    Short(Shortfall),
}

#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
#[error("the list says that it has {total} entries, and its pages showed {seen}")]
pub struct Shortfall {
    pub seen: u64,
    pub total: u64,
}

impl Seen {
    fn with(mut self, page: &PageSummary) -> Self {
        for id in &page.ids {
            if id.is_none_or(|id| !self.latest_ids.contains(&id)) {
                self.distinct += 1;
                self.latest_ids.extend(id);
            }
        }
        self.latest_ids.drain(..self.latest_ids.len().saturating_sub(IDS_KEPT));
        Self { total: self.total.into_iter().chain(page.total).min(), ..self }
    }

    fn shortfall(&self) -> Option<Shortfall> {
        let total = self.total.filter(|total| self.distinct < *total)?;
        Some(Shortfall { seen: self.distinct, total })
    }
}

impl Reading {
    pub fn begin(goal: Goal, now: Time) -> Self {
        Self {
            goal,
            began_at: now,
            page: 1,
            filter: Filter::Listed,
            last_page: None,
            failures: 0,
            seen: None,
        }
    }

    /// Passes over pages that are known to hold nothing of interest.
    pub fn skip_to(self, page: u32) -> Self {
        Self { page, seen: None, ..self }
    }

    /// `thorough`: some row waits for the list to be read whole up to now.
    pub fn of_head(head: Option<Head>, thorough: bool, now: Time) -> Self {
        let goal = match head.filter(|head| now <= head.whole.to + OVERLAP) {
            // After a break the head starts afresh, and leaves the gap to the other reader.
            None => {
                Goal::Head { since: now - SKEW * 2, thorough: true, known_by: None, quiet: false }
            }
            Some(Head { whole, last_round, changes_at, quiet_rounds }) => {
                let wants_changes =
                    quiet_rounds >= QUIET_ROUNDS || last_round.to + THOROUGH_EVERY <= now;
                let period = if wants_changes { THOROUGH_EVERY } else { THOROUGH_AT_LEAST_EVERY };
                let thorough = thorough || whole.to + period <= now;
                let since = match thorough {
                    true => whole.from.max(whole.to - OVERLAP),
                    false => changes_at - SKEW,
                };
                let quiet = !thorough && !wants_changes;
                Goal::Head { since, thorough, known_by: Some(last_round.to), quiet }
            }
        };
        Self::begin(goal, now)
    }

    /// A round that was left off long ago would read the gap since before anything new.
    pub fn is_worth_resuming(&self, now: Time) -> bool {
        !matches!(self.goal, Goal::Head { .. }) || now <= self.began_at + OVERLAP
    }

    /// Whether its next page begins its second pass, which is one page as a rule.
    pub fn is_nearly_done(&self) -> bool {
        (self.filter, self.page) == (Filter::Processed, 1)
    }

    pub fn query(&self) -> Query<'_> {
        let (number, from, to) = match &self.goal {
            // With no filter, an entry that appears late under an old date is among the newest.
            Goal::Head { .. } if self.filter == Filter::Listed => (None, None, None),
            Goal::Head { since: from, .. } | Goal::Shortcut { from, .. } => {
                (None, Some(*from), None)
            }
            Goal::Gap { span, .. } | Goal::Again(span) => (None, Some(span.from), Some(span.to)),
            Goal::Number { number, from, to } => (Some(number), Some(*from), *to),
        };
        // Some filters count whole seconds.
        let to = to.map(|to| to + Duration::from_secs(1));
        Query { number, filter: self.filter, from, to, page: self.page }
    }

    pub fn after(&self, page: &PageSummary) -> Step {
        let repeats = match &self.last_page {
            Some((mark, repeats)) if *mark == page.mark => repeats + 1,
            _ => 0,
        };
        // A gateway that does not page sends the whole list every time. A single repeat could
        // be exactly one page of new arrivals, so it takes two.
        let at_end = page.more.map_or(repeats >= 2, |more| !more);
        let seen = if self.page == 1 { Some(Seen::default()) } else { self.seen.clone() };
        let seen = seen.map(|seen| seen.with(page));
        let next = |filter, page, last_page, seen| {
            Step::Next(Self { filter, page, last_page, seen, failures: 0, ..self.clone() })
        };
        if !at_end && !self.has_gone_far_enough(page) {
            return next(self.filter, self.page + 1, Some((page.mark.clone(), repeats)), seen);
        }
        if let Some(shortfall) = seen.filter(|_| at_end).and_then(|seen| seen.shortfall()) {
            return Step::Short(shortfall);
        }

        let until_it_began = |from| Some(Span { from, to: self.began_at });
        let whole = match (&self.goal, self.filter) {
            (Goal::Head { .. }, Filter::Listed) if at_end => {
                until_it_began(self.began_at - LIST_RETENTION)
            }
            (Goal::Head { quiet: true, .. }, _) => None,
            (Goal::Head { .. } | Goal::Gap { changes: true, .. }, Filter::Listed) => {
                return next(Filter::Processed, 1, None, None);
            }
            (Goal::Head { since, thorough, .. }, _) => until_it_began(*since).filter(|_| *thorough),
            (Goal::Gap { span, .. } | Goal::Again(span), _) => Some(*span),
            (Goal::Number { from, to, .. }, _) => until_it_began(*from).map(|span| span.until(*to)),
            (Goal::Shortcut { .. }, _) => None,
        };
        Step::Done { whole }
    }

    fn has_gone_far_enough(&self, page: &PageSummary) -> bool {
        let is_past =
            |from| self.filter == Filter::Listed && page.reaches.is_some_and(|at| at < from);
        match self.goal {
            Goal::Head { since, thorough, known_by, .. } => {
                let stored_at = page.last_stored_at;
                let known = known_by.is_none_or(|by| stored_at.is_some_and(|at| at <= by));
                known && (!thorough || is_past(since))
            }
            // Only a gateway that ignores the filter gets there.
            _ => self.query().from.is_some_and(is_past),
        }
    }

    /// The reading after its page has failed. In the end it is given up, so that one bad page does
    /// not hide what other readings would show.
    pub fn after_failure(&self) -> Option<Self> {
        let has_begun = (self.filter, self.page) != (Filter::Listed, 1);
        (has_begun && self.failures + 1 < TRIES)
            .then(|| Self { failures: self.failures + 1, ..self.clone() })
    }
}
