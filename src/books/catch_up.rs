//! What to read of a list's past, for the fewest requests.

use std::time::Duration;

use crate::model::{
    Time,
    entry::Number,
    reading::Goal,
    span::{LIST_RETENTION, OVERLAP, Span},
};

const DAY: Duration = Duration::from_secs(24 * 3600);
/// What a day of a list is taken to cost, in requests: a page for each pass.
const PAGES_A_DAY: u32 = 2;
/// What more is taken to cost when the list does not say how long it is.
const PAGES_IF_UNKNOWN: u32 = 25;

/// What one number lacks.
#[derive(Clone, Debug)]
pub struct Need {
    /// `None` for the list's own need to have no gap.
    pub number: Option<Number>,
    pub unread_from: Option<Time>,
    pub again: Option<Span>,
    /// Otherwise it is no reason for a reading, but may join one.
    pub due: bool,
    /// An invoice of the last day waits for it.
    pub fresh: bool,
    /// A reading for it has failed.
    pub failed: bool,
    /// How far back it has been read alone, with no gap since.
    pub read_from: Option<Time>,
}

/// The reading for the first due one of `needs`, and for all others that it can serve. `read` are
/// the spans read whole, oldest first. `pages` is the length of the list. `by_number` says that it
/// can be filtered by number.
pub fn plan(
    needs: &[Need],
    read: &[Span],
    pages: Option<u32>,
    by_number: bool,
    now: Time,
) -> Option<Goal> {
    let first = needs.iter().find(|need| need.due)?;
    let (together, span, finished) = match (first.unread_from, first.again) {
        (Some(_), _) => {
            // What is less pressing must not make their reading longer.
            let alike = needs.iter().filter(|need| {
                need.due
                    && need.fresh == first.fresh
                    && need.unread_from.is_some()
                    && need.number.is_some() == first.number.is_some()
            });
            let from =
                alike.clone().filter_map(|need| need.unread_from).min()?.max(now - LIST_RETENTION);
            (newest_gap(from, read, now)?, Span { from, to: read.last()?.from }, alike.count())
        }
        (None, again) => {
            let (span, finished) = neighbours(again?, needs);
            (Goal::Again(span), span, finished)
        }
    };
    let cost = match span.from + DAY < span.to {
        true => pages.unwrap_or(PAGES_IF_UNKNOWN).max(PAGES_A_DAY),
        false => PAGES_A_DAY,
    };
    let alone = by_number && (first.failed || finished <= cost as usize);
    Some(match first.number.clone().filter(|_| alone) {
        None => together,
        Some(number) => {
            // Orders whose windows overlap each lead to an earlier one. Going twice as far each
            // time gets to the first of them in a few readings.
            let further =
                |from: Time| if first.read_from.is_some() { from - (now - from) } else { from };
            let from =
                first.unread_from.map(further).into_iter().chain(first.again.map(|span| span.from));
            let from = from.min()?.max(now - LIST_RETENTION);
            let to = first.read_from.filter(|read_from| first.again.is_none() && from < *read_from);
            Goal::Number { number, from, to }
        }
    })
}

/// The unread stretch next to the newest span, in slices that double in length: what is recent is
/// whole before an old page can fail, or take long.
fn newest_gap(from: Time, read: &[Span], now: Time) -> Option<Goal> {
    let (newest, older) = read.split_last()?;
    let slice = (now - newest.from).to_std().unwrap_or_default().max(DAY);
    let older_end = older.last().map(|older| older.to - OVERLAP);
    let start = older_end.unwrap_or(from).max(newest.from - slice).max(now - LIST_RETENTION);
    (from < newest.from).then_some(Goal::Gap {
        span: Span { from: start, to: newest.from },
        changes: older_end.is_some(),
    })
}

/// `span`, grown to take in what others near it want read again, and how many it serves.
fn neighbours(mut span: Span, needs: &[Need]) -> (Span, usize) {
    let mut others: Vec<_> = needs.iter().filter_map(|need| need.again).collect();
    others.sort_by_key(|other| other.from);
    for other in others.iter().chain(others.iter().rev()) {
        if other.from <= span.to + OVERLAP && span.from <= other.to + OVERLAP {
            span = span.hull(*other);
        }
    }
    (span, others.iter().filter(|other| span.hull(**other) == span).count())
}
