//! Who gets the next request. With room to spare everybody does, so this matters only when the
//! budget is short.

use std::{cmp::Reverse, time::Duration};

use self::Class::*;
use crate::model::Time;

/// How long a transaction that Singapay has not ended counts as fresh.
pub const FRESH_FOR: Duration = Duration::from_secs(24 * 3600);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    /// Transactions of the last day, and the lists that such an invoice waits on.
    Fresh,
    /// Older rows and lists, rechecks, and catching up.
    Background,
    /// Requests that find out whether a pause can end.
    Probe,
}

/// Who has first call on each of twelve slots. The promises are a fifth at least for the background
/// and a tenth at most for probes. The margin pays for tokens, and for replicas that are at
/// different places in it.
pub const SLOT_SHARES: [Class; 12] = [
    Background, Fresh, Fresh, Fresh, Background, Fresh, Fresh, Fresh, Background, Fresh, Probe,
    Fresh,
];

/// Of this many fresh rows, one is the longest due. By youth alone, the last few of a batch would
/// be asked about again and again before the first was asked about at all.
const FRESH_ROWS: usize = 4;

/// The youngest of the fresh lists gets every other turn, or one for each this many that wait.
const LISTS_PER_TURN: usize = 5;

/// The three orders in which Postgres hands out the rows that are due.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::VariantArray)]
pub enum RowOrder {
    YoungestFresh,
    LongestDueFresh,
    LongestDueBackground,
}

/// Which classes have a row that is due.
#[derive(Clone, Copy, Debug, Default)]
pub struct DueRows {
    pub fresh: bool,
    pub background: bool,
}

/// A page of a list, or a probe, that waits for a slot.
#[derive(Clone, Copy, Debug)]
pub struct Candidate {
    pub class: Class,
    /// Of its youngest transaction; for a probe, of its pause.
    pub began_at: Time,
    pub due_at: Time,
    /// It follows on a page that counts for nothing without it.
    pub completes: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pick {
    Row(RowOrder),
    /// By its index.
    Candidate(usize),
}

/// What a process remembers of the requests that it has made.
#[derive(Clone, Copy, Debug, Default)]
pub struct Turns {
    slot: usize,
    fresh_rows: usize,
    /// These two are by class.
    list_went_last: [bool; 3],
    /// How many more turns go to those that have waited longest.
    youngest_waits: [usize; 3],
}

/// The work that gets the next slot, and the turns once it has. A slot that its class does not need
/// goes to fresh work, then to the background, then to a probe.
///
/// Inside a class rows and lists take turns, and so do the youngest list and the one that has
/// waited longest. A list does not back off with age as a row does, so by youth alone three busy
/// accounts would keep every other from being read. The more lists wait, the fewer turns the
/// youngest takes from them.
pub fn next(mut turns: Turns, rows: DueRows, candidates: &[Candidate]) -> Option<(Pick, Turns)> {
    let of = |class| candidates.iter().enumerate().filter(move |(_, it)| it.class == class);
    let has_row = |class| class == Fresh && rows.fresh || class == Background && rows.background;
    let class = [SLOT_SHARES[turns.slot], Fresh, Background, Probe]
        .into_iter()
        .find(|class| has_row(*class) || of(*class).next().is_some())?;
    turns.slot = (turns.slot + 1) % SLOT_SHARES.len();

    if let Some((index, _)) = of(class).find(|(_, it)| it.completes) {
        return Some((Pick::Candidate(index), turns));
    }
    let at = class as usize;
    let by_youth = class != Background && turns.youngest_waits[at] == 0;
    let best =
        of(class).min_by_key(|(_, it)| (by_youth.then_some(Reverse(it.began_at)), it.due_at));
    if let Some((index, _)) = best.filter(|_| !(has_row(class) && turns.list_went_last[at])) {
        turns.list_went_last[at] = true;
        let crowd = if class == Fresh { of(class).count() / LISTS_PER_TURN } else { 0 };
        turns.youngest_waits[at] =
            turns.youngest_waits[at].checked_sub(1).unwrap_or(crowd.max(2) - 1);
        return Some((Pick::Candidate(index), turns));
    }
    turns.fresh_rows = (turns.fresh_rows + usize::from(class == Fresh)) % FRESH_ROWS;
    let order = match class {
        Fresh if turns.fresh_rows == 0 => RowOrder::LongestDueFresh,
        Fresh => RowOrder::YoungestFresh,
        _ => RowOrder::LongestDueBackground,
    };
    // That extra row does not cost the youngest its turn.
    turns.list_went_last[at] &= order == RowOrder::LongestDueFresh;
    Some((Pick::Row(order), turns))
}

impl Class {
    /// Its part of the budget while every class has work that is due.
    pub fn share(self) -> f64 {
        SLOT_SHARES.iter().filter(|class| **class == self).count() as f64 / SLOT_SHARES.len() as f64
    }

    /// Of a row or a list whose youngest open transaction began then.
    pub fn of(began_at: Option<Time>, now: Time) -> Self {
        if began_at > Some(now - FRESH_FOR) { Fresh } else { Background }
    }
}

#[cfg(test)]
mod tests;
