//! Which page of a list to read next, and when a round is over.
//!
//! A round reads the list newest first, so entries that arrive between two pages push others
//! onto the next page, where they are read twice, and never off it. Then it reads the entries
//! processed lately, which is where an old entry that has just turned paid shows up.
//!
//! A quick round stops at the first page that ends in something already known, and concludes
//! nothing about absence. A thorough round reads on to its horizon.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{
    Time,
    kind::Kind,
    matching::{RIVALS_REACH, SKEW},
};

/// How late an entry may appear, or be backdated, and still be found by a thorough round.
const OVERLAP: Duration = Duration::from_secs(30 * 60);
const THOROUGH_EVERY: Duration = Duration::from_secs(5 * 60);
/// Singapay's lists reach back twelve months.
const MEMORY: Duration = Duration::from_secs(360 * 24 * 3600);

/// How far a list has been read.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Position {
    /// The span that thorough rounds have read without a gap.
    pub covered: Option<(Time, Time)>,
    /// When the last finished round began.
    pub looked_at: Option<Time>,
}

/// What the orders that wait on a list need from the next round.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Needs {
    pub oldest_order: Time,
    /// The oldest entry that must be seen again: one that is unfinished, or due for a recheck.
    pub oldest_doubt: Option<Time>,
    /// An expiry or a recheck is due, which only a thorough round can answer.
    pub proof: bool,
}

impl Needs {
    /// Earlier orders on a VA must find their own payments, or they would take those of the orders
    /// that wait. And a QRIS may have been made well before its row.
    pub fn widened(self, kind: Kind) -> Self {
        match kind {
            Kind::VaNumber | Kind::Qris => {
                Self { oldest_order: self.oldest_order - RIVALS_REACH, ..self }
            }
            _ => self,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Round {
    pub began_at: Time,
    /// No order that waits is older.
    pub from: Time,
    /// Set for a thorough round: it reads at least back to here.
    horizon: Option<Time>,
    pub processed_from: Time,
    pub pass: Pass,
    pub page: u32,
    /// A mark of the last page, and how often it has come again.
    last_page: Option<(String, u8)>,
    /// How often this page has failed.
    failures: u8,
    /// For the QRIS list: how many rows this round has answered.
    pub answered: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Pass {
    Newest,
    Processed,
}

/// What one page showed.
#[derive(Clone, Debug, PartialEq)]
pub struct Seen {
    /// Whether more pages follow; `None` when the reply does not say.
    pub more: Option<bool>,
    /// Tells this page from others.
    pub mark: String,
    /// The page's last entry was stored, just so, before this round began.
    pub ends_in_known: bool,
    /// The latest time on the page's second half. One backdated entry must not end a round.
    pub reaches: Option<Time>,
}

impl Round {
    pub fn begin(position: Position, needs: Needs, now: Time) -> Self {
        let from = (needs.oldest_order - SKEW).clamp(now - MEMORY, now - SKEW);
        let (horizon, processed_from) = match position.covered {
            Some((covered_from, covered_to)) if covered_from <= from => {
                let overlap = covered_to - OVERLAP;
                if needs.proof || covered_to + THOROUGH_EVERY <= now {
                    let horizon =
                        needs.oldest_doubt.map_or(overlap, |doubt| overlap.min(doubt - SKEW));
                    (Some(horizon), overlap)
                } else {
                    (None, position.looked_at.unwrap_or(covered_to) - SKEW)
                }
            }
            _ => (Some(from), from),
        };
        Self {
            began_at: now,
            from,
            horizon,
            processed_from: processed_from.max(from),
            pass: Pass::Newest,
            page: 1,
            last_page: None,
            failures: 0,
            answered: 0,
        }
    }

    pub fn is_thorough(&self) -> bool {
        self.horizon.is_some()
    }

    /// Whether this round, once over, has seen every payment made since `created_at`.
    pub fn proves_absence_since(&self, created_at: Time) -> bool {
        self.is_thorough() && self.from <= created_at - SKEW
    }

    /// Whether the order is older than anything that a list could show.
    pub fn can_never_cover(&self, created_at: Time) -> bool {
        created_at - SKEW < self.began_at - MEMORY
    }

    /// The round after this page, or `None` when it is over.
    pub fn after(&self, seen: &Seen) -> Option<Self> {
        let repeats = match &self.last_page {
            Some((mark, repeats)) if *mark == seen.mark => repeats + 1,
            _ => 0,
        };
        // A gateway that does not page sends the whole list every time. A single repeat could
        // be exactly one page of new arrivals, so it takes two.
        let at_end = seen.more.map_or(repeats >= 2, |more| !more);
        let enough = match (self.pass, self.horizon) {
            (_, None) => seen.ends_in_known,
            (Pass::Newest, Some(horizon)) => seen.reaches.is_some_and(|at| at < horizon),
            (Pass::Processed, Some(_)) => false,
        };
        if at_end {
            None
        } else if !enough {
            Some(Self {
                page: self.page + 1,
                last_page: Some((seen.mark.clone(), repeats)),
                failures: 0,
                ..self.clone()
            })
        } else if self.pass == Pass::Newest {
            Some(Self {
                pass: Pass::Processed,
                page: 1,
                last_page: None,
                failures: 0,
                ..self.clone()
            })
        } else {
            None
        }
    }

    /// The round after its page has failed. In the end it is given up, so that one bad page does
    /// not hide every new payment on the first.
    pub fn after_failure(&self) -> Option<Self> {
        (self.failures < 2 && (self.pass, self.page) != (Pass::Newest, 1))
            .then(|| Self { failures: self.failures + 1, ..self.clone() })
    }

    /// The position once this round is over.
    pub fn finish(&self, before: Position) -> Position {
        let covered =
            if self.is_thorough() { Some((self.from, self.began_at)) } else { before.covered };
        Position { covered, looked_at: Some(self.began_at) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::domain::testing::at;

    const DAY: i64 = 86_400;

    fn needs(oldest_order: i64) -> Needs {
        Needs { oldest_order: at(oldest_order), oldest_doubt: None, proof: false }
    }

    fn page(mark: &str, more: Option<bool>, ends_in_known: bool, reaches: i64) -> Seen {
        Seen { more, mark: mark.into(), ends_in_known, reaches: Some(at(reaches)) }
    }

    fn read_once() -> Position {
        Round::begin(Position::default(), needs(-DAY), at(0)).finish(Position::default())
    }

    #[test]
    fn a_quiet_round_is_two_requests_and_proves_nothing() {
        let round = Round::begin(read_once(), needs(-DAY), at(10));
        let second = round.after(&page("a", Some(true), true, -5)).unwrap();
        assert_eq!((second.pass, second.page), (Pass::Processed, 1));
        assert_eq!(second.after(&page("b", None, true, -5)), None);
        assert!(!round.proves_absence_since(at(-10)));
        assert_eq!(round.finish(read_once()).covered, read_once().covered);
    }

    #[test]
    fn an_older_order_makes_the_round_reach_back() {
        let round = Round::begin(read_once(), needs(-9 * DAY), at(10));
        let next = round.after(&page("a", Some(true), true, -8 * DAY)).unwrap();
        assert_eq!((next.pass, next.page), (Pass::Newest, 2));
        assert!(round.proves_absence_since(at(-9 * DAY)));
    }

    #[test]
    fn nothing_is_proved_beyond_the_lists_memory() {
        let round = Round::begin(Position::default(), needs(-400 * DAY), at(0));
        assert!(!round.proves_absence_since(at(-400 * DAY)));
        assert!(round.can_never_cover(at(-400 * DAY)));
    }

    #[test]
    fn a_gateway_that_ignores_paging_does_not_loop() {
        let same = page("a", None, false, -5);
        let first = Round::begin(Position::default(), needs(-DAY), at(0));
        let rounds = std::iter::successors(Some(first), |round| round.after(&same));
        assert_eq!(rounds.take(10).count(), 3);
    }
}
