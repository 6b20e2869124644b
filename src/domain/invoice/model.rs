//! Plays generated histories against the pure core: `weigh`, `decide` and `follow`. What the daemon
//! keeps in Postgres is kept in a `Shop`.

#[path = "../../../tests/model/mod.rs"]
mod truth;

use std::collections::HashMap;

use fastrand::Rng;

use self::truth::{DAY, Ending, HOUR, History, Listed, Tally, Word};
use super::*;
use crate::domain::{
    Time,
    answer::Answer,
    decide::{Policy, decide},
    follow::follow,
    kind::Kind,
    lists::Span,
    money::{Amount, Figures},
    schedule::Jitter,
    source_row::{SourceRow, SourceState, WordMeaning},
    status::{Review, Status},
    testing::{at, pending, record},
    their_row::TheirRow,
    transaction::{Terms, Transaction, TransactionId},
};

const HISTORIES: u64 = 10_000;

struct Shop<'a> {
    history: &'a History,
    now: i64,
    rows: Vec<Row>,
    /// By payment.
    owners: HashMap<usize, Ownership>,
    read: Option<ListCoverage>,
    has_new_order: bool,
    /// The entries of our copy.
    copy: HashMap<usize, Listed>,
}

#[derive(Clone)]
struct Row {
    word: Word,
    /// Ours, and since when.
    tracked: Option<(Transaction, Time)>,
    /// If we do not track it: what it meant when last seen, and since when.
    untracked: Option<(WordMeaning, Option<Time>)>,
    ending: Ending,
}

#[test]
fn no_history_gets_a_wrong_word_and_clear_orders_get_no_flag() {
    let mut tally = Tally::default();
    for seed in 0..HISTORIES {
        let history = History::generate(seed);
        let (looks, endings) = play(&history, seed, (seed % 2 == 0).then(|| Rng::with_seed(seed)));
        tally.judge(seed, &history, &looks, &endings);
    }
    tally.assert_sound();
}

#[test]
fn the_order_in_which_pages_and_rows_arrive_changes_no_word() {
    let words = |(_, endings): (_, Vec<Ending>)| {
        Vec::from_iter(endings.iter().map(|ending| (ending.booked, ending.expired, ending.flagged)))
    };
    for seed in 0..HISTORIES / 5 {
        let history = History::generate(seed);
        let in_pieces = play(&history, seed, Some(Rng::with_seed(!seed)));
        assert_eq!(words(in_pieces), words(play(&history, seed, None)), "seed {seed}");
    }
}

/// The daemon looks now and then: often just after something has happened, and sometimes not for
/// days. With `pieces`, it also matches while discovery and the list are part of the way through.
fn play(history: &History, seed: u64, mut pieces: Option<Rng>) -> (Vec<i64>, Vec<Ending>) {
    let mut random = Rng::with_seed(seed ^ 0x5eed);
    let orders = history.orders.iter();
    let events = orders.flat_map(|order| {
        order.marks.iter().map(|(at, _)| *at).chain([order.made]).chain(order.expires)
    });
    let events = events
        .chain(history.payments.iter().flat_map(|payment| payment.shown.iter().map(|(at, _)| *at)));
    let mut looks: Vec<_> =
        events.map(|at| at + random.choice([1, 10, 70, HOUR]).unwrap()).collect();
    let outage = random.i64(0..10 * DAY);
    let outage = outage..outage + random.choice([0, HOUR, 3 * DAY]).unwrap();
    looks.retain(|look| *look > 0 && !outage.contains(look) && random.u8(..10) > 0);
    looks.extend([0, History::END]);
    looks.sort_unstable();
    looks.dedup();

    let row =
        Row { word: Word::Pending, tracked: None, untracked: None, ending: Ending::default() };
    let rows = vec![row; history.orders.len()];
    let (owners, copy) = Default::default();
    let mut shop =
        Shop { history, now: i64::MIN, rows, owners, read: None, has_new_order: false, copy };
    for look in &looks {
        shop.pass_time(*look);
        for _ in 0..2 {
            let Some(pieces) = &mut pieces else { break };
            shop.discover(|| pieces.bool());
            shop.read_some(|_| pieces.bool());
            shop.match_once();
        }
        shop.discover(|| true);
        let mut from = shop.read.map_or(at(*look - 120), |read| read.whole.from);
        loop {
            shop.read_some(|made| made >= from);
            shop.read =
                Some(ListCoverage { whole: Span { from, to: at(*look) }, looked_at: at(*look) });
            match shop.match_once() {
                (_, Some(earlier)) => from = earlier,
                (true, None) => {}
                (false, None) => break,
            }
        }
    }
    let ending = |row: Row| {
        let review = row.tracked.and_then(|(ours, _)| ours.review);
        Ending { flagged: review.is_some_and(|review| review != Review::Overdue), ..row.ending }
    };
    (looks, shop.rows.into_iter().map(ending).collect())
}

fn index_of((OrderId::Ours(TransactionId(index)) | OrderId::Theirs(index)): OrderId) -> usize {
    index as usize
}

fn meaning(word: Word) -> WordMeaning {
    match word {
        Word::Pending => WordMeaning::Pending,
        Word::Paid | Word::Shipped => WordMeaning::Success,
        Word::Refunded => WordMeaning::Refunded,
        Word::Failed => WordMeaning::Closed,
        Word::Expired => WordMeaning::Expired,
        Word::Delivered | Word::Cancelled => WordMeaning::Other,
    }
}

impl Shop<'_> {
    fn kind(&self) -> Kind {
        if self.history.is_link { Kind::PaymentLink } else { Kind::VaNumber }
    }

    fn pass_time(&mut self, now: i64) {
        for (row, order) in self.rows.iter_mut().zip(&self.history.orders) {
            let marks = order.marks.iter().filter(|(at, _)| self.now < *at && *at <= now);
            row.word = marks.fold(row.word, |word, (_, mark)| word.marked(*mark));
        }
        self.now = now;
    }

    fn existing(&self) -> std::ops::Range<usize> {
        0..self.history.orders.partition_point(|order| order.made <= self.now)
    }

    fn terms(&self, index: usize) -> Terms {
        let order = &self.history.orders[index];
        Terms {
            amount: Some(Amount(order.amount.into())),
            merchant_reference: Some(format!("INV-{index}")),
            expires_at: order.expires.map(at),
            ..pending(self.kind()).terms
        }
    }

    fn discover(&mut self, mut reaches: impl FnMut() -> bool) {
        for index in self.existing().filter(|_| reaches()) {
            if self.rows[index].tracked.is_some() {
                self.change(index, None);
            } else if self.rows[index].word == Word::Pending {
                let source_row = SourceRow {
                    source: "shop".into(),
                    key: index.to_string(),
                    state: SourceState::Open,
                    word: None,
                    meaning: None,
                    fingerprint: None,
                    write_due_at: None,
                    write_attempts: 0,
                    details: None,
                    webhook: None,
                };
                let ours = Transaction {
                    id: TransactionId(index as i64),
                    terms: self.terms(index),
                    created_at: at(self.history.orders[index].made),
                    source_row: Some(source_row),
                    ..pending(self.kind())
                };
                self.rows[index].tracked = Some((ours, at(self.now)));
                self.has_new_order = true;
            }
        }
    }

    fn read_some(&mut self, mut reaches: impl FnMut(Time) -> bool) {
        for (index, payment) in self.history.payments.iter().enumerate() {
            let listed = payment.listed(self.now).filter(|_| reaches(at(payment.at)));
            if listed.is_some_and(|(_, listed)| self.copy.insert(index, listed) != Some(listed)) {
                self.tell_owner(index);
            }
        }
    }

    /// Gives our row an answer, follows their row, and writes it if that is owed. Returns whether
    /// our status changed.
    fn change(&mut self, index: usize, answer: Option<Answer>) -> bool {
        let (terms, now, row) = (Ok(self.terms(index)), at(self.now), &mut self.rows[index]);
        let Some((before, _)) = &mut row.tracked else { return false };
        let proposed = match &answer {
            Some(answer) => decide(before, answer, &Policy::default(), now, Jitter(0)),
            None => before.clone(),
        };
        let word = Some(format!("{:?}", row.word));
        let theirs = TheirRow {
            meaning: meaning(row.word),
            word,
            fingerprint: None,
            terms,
            created_at: None,
        };
        // As the daemon does, it stops following a row once that has ended in peace.
        let owns_none = row.ending.paid_by.is_none();
        let concerns_them = proposed.status.is_final() && proposed.differs_from(before);
        let mut after =
            match concerns_them || answer.is_none() && (owns_none || before.review.is_some()) {
                true => follow(before, proposed, &theirs, now),
                false => proposed,
            };
        if let (true, Some(source_row)) = (after.may_write(), &mut after.source_row) {
            row.word = match after.status {
                Status::Success => Word::Paid,
                Status::Refunded => Word::Refunded,
                _ => Word::Expired,
            };
            row.ending.booked += usize::from(row.word == Word::Paid);
            row.ending.refunded |= row.word == Word::Refunded;
            row.ending.expired |= row.word == Word::Expired;
            (source_row.state, source_row.write_due_at) = (SourceState::Written, None);
            source_row.word = Some(format!("{:?}", row.word));
        }
        std::mem::replace(before, after).status != before.status
    }

    /// Returns whether anything changed, and how far back the list must be read.
    fn match_once(&mut self) -> (bool, Option<Time>) {
        if self.rows.iter().all(|row| row.tracked.is_none()) {
            return (false, None);
        }
        let mut payments = self.unowned();
        if std::mem::take(&mut self.has_new_order) || payments.iter().any(Payment::moved_money) {
            self.bring_every_row_into_view();
        }
        payments.reverse();
        let owned = self.owners.iter().map(|(index, owner)| {
            let Payment { id, figures, at, .. } = self.payment(*index, PaymentState::Paid);
            OwnedPayment { id, figures, at, firm: owner.firm }
        });
        let outcome = weigh(Facts {
            kind: self.kind(),
            orders: self.existing().rev().filter_map(|index| self.order(index)).collect(),
            payments,
            owned: owned.collect(),
            names: self.names(),
            read: self.read,
            now: at(self.now),
        });

        let mut changed = !outcome.owners.is_empty();
        for owner in outcome.owners {
            let payment = owner.payment.0 as usize;
            assert!(self.owners.insert(payment, owner).is_none());
            self.rows[index_of(owner.order)].ending.paid_by = Some(payment);
            self.tell_owner(payment);
        }
        for (id, verdict) in outcome.verdicts {
            let answer = verdict.answer(|id| Some(self.entry(id.0 as usize).record), at(self.now));
            changed |= answer.is_some() && self.change(id.0 as usize, answer);
        }
        (changed, outcome.unread_from)
    }

    fn tell_owner(&mut self, payment: usize) {
        let Some(owner) = self.owners.get(&payment) else { return };
        let (index, entry) = (index_of(owner.order), self.entry(payment));
        if let Some((ours, _)) = &self.rows[index].tracked {
            let own = OwnPayment {
                entry: &entry,
                interchangeable: owner.interchangeable,
                had_before: false,
            };
            self.change(index, own.answer_to(ours));
        }
    }

    fn bring_every_row_into_view(&mut self) {
        for index in self.existing() {
            self.change(index, None);
            let (now, row) = (at(self.now), &mut self.rows[index]);
            row.untracked = Some(match (row.untracked, meaning(row.word)) {
                (_, WordMeaning::Pending) => (WordMeaning::Pending, None),
                (Some(paid @ (WordMeaning::Success | WordMeaning::Refunded, _)), _) => paid,
                (Some((_, Some(since))), other) if other != WordMeaning::Success => {
                    (other, Some(since))
                }
                (_, other) => (other, Some(now)),
            });
        }
    }

    fn order(&self, index: usize) -> Option<Order> {
        let (row, terms) = (&self.rows[index], self.terms(index));
        let (id, state, left_at, known_at) = match (&row.tracked, row.untracked) {
            (Some((ours, known_at)), _) => {
                let (meaning, seen) = (ours.source_row.as_ref()?.meaning, ours.left_at.is_some());
                let state = OrderState::of_ours(ours.status, meaning, seen, false, true);
                (OrderId::Ours(ours.id), state, ours.left_at.or(ours.settled_at), Some(*known_at))
            }
            (None, untracked) => {
                let (meaning, left_at) = untracked?;
                (OrderId::Theirs(index as i64), OrderState::of_theirs(meaning, true), left_at, None)
            }
        };
        Some(Order {
            id,
            state,
            owns_payment: row.ending.paid_by.is_some(),
            pending: row.tracked.as_ref().is_some_and(|(ours, _)| !ours.status.is_final()),
            refunded: row.word == Word::Refunded,
            resolved: false,
            amount: terms.amount,
            name: terms.merchant_reference.map(Into::into),
            created_at: at(self.history.orders[index].made),
            numbered_at: None,
            expires_at: terms.expires_at,
            left_at,
            known_at,
        })
    }

    fn payment(&self, index: usize, state: PaymentState) -> Payment {
        let payment = &self.history.payments[index];
        let net = Some(Amount(self.history.amount_of(payment).into()));
        Payment {
            id: PaymentId(index as i64),
            state,
            figures: Figures { net, ..Figures::default() },
            name: self.history.name.as_deref().map(Into::into),
            at: at(payment.at),
            dated: true,
        }
    }

    fn unowned(&self) -> Vec<Payment> {
        let unowned = self.copy.iter().filter(|(index, _)| !self.owners.contains_key(index));
        let payment = |(index, listed): (&usize, &Listed)| {
            let ends = self.history.is_link.then(|| at(self.history.payments[*index].at + DAY));
            let state = match listed {
                Listed::Paid => PaymentState::Paid,
                Listed::Refunded => PaymentState::Refunded,
                Listed::Unfinished => PaymentState::Unfinished(ends),
                Listed::Failed => return None,
            };
            Some(self.payment(*index, state))
        };
        unowned.filter_map(payment).collect()
    }

    fn entry(&self, index: usize) -> Entry {
        let amount = self.history.amount_of(&self.history.payments[index]).to_string();
        let refunded = self.copy[&index] == Listed::Refunded;
        Entry {
            id: EntryId(index.to_string()),
            reference: self.terms(0).number(),
            merchant_reference: None,
            listed_at: None,
            made_at: None,
            open_until: None,
            record: record(if refunded { Status::Refunded } else { Status::Success }, &amount),
        }
    }

    fn names(&self) -> HashMap<Box<str>, NameFirstSeen> {
        let paid = self
            .copy
            .iter()
            .filter(|(_, listed)| matches!(listed, Listed::Paid | Listed::Refunded));
        let first = NameFirstSeen {
            by_a_payment: paid.map(|(index, _)| at(self.history.payments[*index].at)).min(),
            by_an_order: (self.history.name.as_deref() == Some("INV-0"))
                .then(|| at(self.history.orders[0].made)),
        };
        self.history.name.iter().map(|name| (name.as_str().into(), first)).collect()
    }
}
