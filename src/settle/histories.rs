//! Plays generated histories against the pure core: `weigh`, `decide` and `follow`. What the daemon
//! keeps in Postgres is kept in a `Shop`.

#[path = "../../tests/model/mod.rs"]
mod truth;

use std::collections::HashMap;

use fastrand::Rng;

use self::truth::{AFTER, Books, Count, DAY, Ending, HOUR, History, Listed, Tally, Word};
use super::decide::decide;
use crate::{
    matching::*,
    model::{
        Time,
        answer::Answer,
        entry::{Entry, EntryId, PaymentId},
        follow::follow,
        kind::Kind,
        merchant_row::MerchantRow,
        money::{Amount, Figures},
        policy::Policy,
        schedule::Jitter,
        source_link::{MappedStatus, SourceLink, SourceState},
        span::Span,
        status::{Review, Status},
        testing::{at, pending, record},
        transaction::{Terms, Transaction, TransactionId},
    },
};

const HISTORIES: u64 = 10_000;

struct Shop<'a> {
    history: &'a History,
    books: Books<'a>,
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
    /// Ours, and since when.
    tracked: Option<(Transaction, Time)>,
    /// If we do not track it: what it meant when last seen, and since when.
    untracked: Option<(MappedStatus, Option<Time>)>,
    ending: Ending,
}

#[test]
fn no_history_gets_a_wrong_word_and_clear_orders_get_no_flag() {
    let mut tally = Tally::default();
    for seed in 0..HISTORIES {
        let history = History::generate(seed);
        let (books, endings) = play(&history, seed, (seed % 2 == 0).then(|| Rng::with_seed(seed)));
        tally.judge(seed, &history, &books.looks, &endings);
    }
    tally.assert_sound();
}

#[test]
fn in_monthly_billing_no_booking_makes_the_paid_bills_outnumber_the_payments() {
    let mut count = Count::default();
    for seed in 0..HISTORIES {
        let history = History::generate_billing(seed);
        let (books, endings) = play(&history, seed, (seed % 4 == 0).then(|| Rng::with_seed(seed)));
        count.judge(seed, &history, &books, &endings);
    }
    count.assert_sound();
}

#[test]
fn the_order_in_which_pages_and_rows_arrive_changes_no_word() {
    let words = |(_, endings): (Books, Vec<Ending>)| {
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
fn play(history: &History, seed: u64, mut pieces: Option<Rng>) -> (Books<'_>, Vec<Ending>) {
    let mut random = Rng::with_seed(seed ^ 0x5eed);
    let orders = history.orders.iter();
    let events = orders.flat_map(|order| {
        order.marks.iter().map(|(at, _)| *at).chain([order.made]).chain(order.expires)
    });
    let events = events
        .chain(history.payments.iter().flat_map(|payment| payment.shown.iter().map(|(at, _)| *at)));
    let mut looks: Vec<_> =
        events.map(|at| at + random.choice([1, 10, 70, HOUR]).unwrap()).collect();
    if history.waits() {
        looks.extend(history.payments.iter().map(|payment| payment.at + AFTER + 1));
    }
    let outage = random.i64(0..history.end / 4);
    let outage = outage..outage + random.choice([0, HOUR, 3 * DAY]).unwrap();
    looks.retain(|look| *look > 0 && !outage.contains(look) && random.u8(..10) > 0);
    looks.extend([0, history.end]);
    looks.sort_unstable();
    looks.dedup();

    let row = Row { tracked: None, untracked: None, ending: Ending::default() };
    let rows = vec![row; history.orders.len()];
    let (owners, copy) = Default::default();
    let mut shop = Shop {
        history,
        books: Books::new(history),
        now: i64::MIN,
        rows,
        owners,
        read: None,
        has_new_order: false,
        copy,
    };
    for look in &looks {
        shop.books.pass_time(*look);
        shop.now = *look;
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
        shop.write_what_has_waited();
    }
    let ending = |row: Row| {
        let was_tracked = row.tracked.is_some();
        let review = row.tracked.and_then(|(ours, _)| ours.review);
        Ending {
            was_tracked,
            flagged: review.is_some_and(|review| review != Review::Overdue),
            ..row.ending
        }
    };
    (shop.books, shop.rows.into_iter().map(ending).collect())
}

fn index_of((OrderId::Ours(TransactionId(index)) | OrderId::Theirs(index)): OrderId) -> usize {
    index as usize
}

/// Whether discovery would notice a change to its row.
fn is_watched(ours: &Transaction) -> bool {
    let state = ours.source_link.as_ref().map(|source_link| source_link.state);
    matches!(state, Some(SourceState::Open | SourceState::Returned))
        || !ours.status.is_final()
        || ours.review.is_some()
}

fn meaning(word: Word) -> MappedStatus {
    match word {
        Word::Pending => MappedStatus::Pending,
        Word::Paid | Word::Shipped => MappedStatus::Success,
        Word::Refunded => MappedStatus::Refunded,
        Word::Failed => MappedStatus::Closed,
        Word::Expired => MappedStatus::Expired,
        Word::Delivered | Word::Cancelled => MappedStatus::Other,
    }
}

impl Shop<'_> {
    fn kind(&self) -> Kind {
        if self.history.is_link { Kind::PaymentLink } else { Kind::VaNumber }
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
            if let Some((ours, _)) = &self.rows[index].tracked {
                if is_watched(ours) {
                    self.change(index, None);
                }
            } else if self.books.words[index] == Word::Pending {
                let source_link = SourceLink {
                    source: "shop".into(),
                    key: index.to_string(),
                    state: SourceState::Open,
                    merchant_status: None,
                    meaning: None,
                    fingerprint: None,
                    write_due_at: None,
                    write_from: None,
                    write_attempts: 0,
                    details: None,
                    webhook: None,
                };
                let ours = Transaction {
                    id: TransactionId(index as i64),
                    terms: self.terms(index),
                    created_at: at(self.history.orders[index].made),
                    source_link: Some(source_link),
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
        let word = self.books.words[index];
        let theirs = MerchantRow {
            meaning: meaning(word),
            merchant_status: Some(format!("{word:?}")),
            fingerprint: None,
            terms,
            created_at: None,
        };
        let concerns_them = proposed.status.is_final() && proposed.differs_from(before);
        // As the daemon does, it stops following a row once that has ended in peace.
        let is_followed = row.ending.paid_by.is_none() || is_watched(before) || before.owes_write();
        let after = match concerns_them || answer.is_none() && is_followed {
            true => follow(before, proposed, &theirs, now),
            false => proposed,
        };
        let writes = after.may_write() && !(self.history.waits() && after.status.moved_money());
        let has_changed = std::mem::replace(before, after).status != before.status;
        if writes {
            self.write(index);
        }
        has_changed
    }

    fn write(&mut self, index: usize) {
        let Row { tracked: Some((ours, _)), ending, .. } = &mut self.rows[index] else { return };
        let word = match ours.status {
            Status::Success => Word::Paid,
            Status::Refunded => Word::Refunded,
            _ => Word::Expired,
        };
        self.books.write(index, word, ending.paid_by);
        ending.booked += usize::from(word == Word::Paid);
        ending.refunded |= word == Word::Refunded;
        ending.expired |= word == Word::Expired;
        ours.end_write_trouble();
        let source_link = ours.source_link.as_mut().unwrap();
        (source_link.state, source_link.write_due_at) = (SourceState::Written, None);
        source_link.merchant_status = Some(format!("{word:?}"));
    }

    fn write_what_has_waited(&mut self) {
        for index in self.existing() {
            let may_write = |row: &Row| row.tracked.as_ref().is_some_and(|(it, _)| it.may_write());
            let paid_by = self.rows[index].ending.paid_by.filter(|_| may_write(&self.rows[index]));
            let Some(own) = paid_by.filter(|it| self.history.payments[*it].at + AFTER <= self.now)
            else {
                continue;
            };
            self.bring_every_row_into_view();
            if !may_write(&self.rows[index]) {
                continue;
            }
            let others = self.existing().filter(|other| *other != index);
            let paid = Vec::from_iter(
                others.filter_map(|it| self.order(it)).filter(Order::is_marked_paid),
            );
            let is_free = |payment: &usize| {
                self.owners
                    .get(payment)
                    .is_none_or(|owner| paid.iter().any(|it| it.id == owner.order))
            };
            let payments = self.copy.keys().copied().filter(is_free);
            let mut payments =
                Vec::from_iter(payments.map(|it| self.payment(it, PaymentState::Paid)));
            payments.sort_by_key(|payment| payment.at);
            let Payment { at, figures, .. } = self.payment(own, PaymentState::Paid);
            match rival_for(&Booking { paid_at: at, figures, has_waited: true }, &paid, &payments) {
                Some(_) => {
                    self.rows[index].tracked.as_mut().unwrap().0.review = Some(Review::WriteFailed)
                }
                None => self.write(index),
            }
        }
    }

    /// Returns whether anything changed, and how far back the list must be read.
    fn match_once(&mut self) -> (bool, Option<Time>) {
        if self.rows.iter().all(|row| row.tracked.is_none()) {
            return (false, None);
        }
        let mut payments = self.unowned();
        if std::mem::take(&mut self.has_new_order) || payments.iter().any(Payment::was_paid) {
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
            row.untracked = Some(match (row.untracked, meaning(self.books.words[index])) {
                (_, MappedStatus::Pending) => (MappedStatus::Pending, None),
                (Some(paid @ (MappedStatus::Success | MappedStatus::Refunded, _)), _) => paid,
                (Some((_, Some(since))), other) if other != MappedStatus::Success => {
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
                let (meaning, seen) = (ours.source_link.as_ref()?.meaning, ours.left_at.is_some());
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
            refunded: self.books.words[index] == Word::Refunded,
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
            named_order_at: None,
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
