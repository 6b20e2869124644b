//! What can be said of an order that no payment has been given to.

use std::time::Duration;

use super::{
    facts::{Facts, ListCoverage, Order, OrderState, Payment, PaymentState, newest_before},
    ownership::Shares,
};
use crate::model::{
    Time,
    doubt::Doubt,
    entry::PaymentId,
    margins::{LATE, SKEW},
    span::{LIST_RETENTION, Span},
};

/// How long an order that left pending is watched, when it names no expiry.
const AFTER_LEAVING: Duration = Duration::from_secs(24 * 3600);
/// A reading older than this may have missed a late payment, and expires nothing.
const STALE: Duration = Duration::from_secs(10 * 60);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// This payment is its own.
    Paid(PaymentId),
    /// This payment may be its own.
    Doubted(PaymentId, Doubt),
    /// This entry is in its window, but for another amount or with an unknown status.
    Questioned(PaymentId),
    /// It has ended unpaid.
    Lapsed,
    /// It has no payment so far. `until` is when that could next become final.
    Unpaid { until: Option<Time> },
    /// More of the list must be read first.
    Waiting,
}

/// Weighs the orders of one number, and notes what must still be read for them.
pub struct Unpaid<'a> {
    facts: &'a Facts,
    shares: &'a Shares,
    /// For each order: the latest end of its window and of those before it.
    ends: Vec<Time>,
    pub unread_from: Option<Time>,
    pub awaits_head: bool,
    /// When the unfinished entries that may be some pending order's were made.
    pub unfinished: Option<Span>,
}

impl<'a> Unpaid<'a> {
    pub fn new(facts: &'a Facts, shares: &'a Shares) -> Self {
        let mut latest = Time::MIN_UTC;
        let ends = facts.orders.iter().map(|order| {
            latest = latest.max(order.window().to);
            latest
        });
        Self {
            facts,
            shares,
            ends: ends.collect(),
            unread_from: None,
            awaits_head: false,
            unfinished: None,
        }
    }

    pub fn verdict(&mut self, index: usize) -> Verdict {
        let Facts { orders, payments, now, .. } = self.facts;
        let order = &orders[index];
        if order.state == OrderState::RuledOut || order.is_marked_paid() {
            return Verdict::Unpaid { until: None };
        }
        let lapses_at = lapses_at(order).filter(|_| order.pending);
        let ended = lapses_at.is_some_and(|at| at <= *now);
        let from = if ended { order.earliest() } else { order.start() };
        let Some(read) = self.read_from(from) else { return Verdict::Waiting };

        let near: Vec<_> = (payments.partition_point(|payment| payment.at < order.earliest())..)
            .map_while(|at| Some((at, payments.get(at)?)))
            .take_while(|(_, payment)| order.end().is_none_or(|end| payment.at < end + LATE))
            .collect();
        let ownerless =
            || near.iter().filter(|(at, _)| self.shares.ownerless.contains(at)).map(|near| near.1);
        let unfinished: Vec<_> = near
            .iter()
            .map(|(_, entry)| *entry)
            .filter(|entry| order.pending && is_unfinished(entry, &read))
            .filter(|entry| order.holds(entry.at) || self.is_a_near_miss(index, entry))
            .collect();

        // A wrong amount that was refunded is over.
        let other_amount = ownerless().find(|payment| {
            (order.state == OrderState::Open || order.pending)
                && payment.state == PaymentState::Paid
                && order.holds(payment.at)
                && !order.fits(&payment.figures)
        });
        let unknown = unfinished.iter().find(|entry| entry.state == PaymentState::UnknownStatus);
        let displaced = self.taken_from(order);
        let presumed = displaced.iter().find(|(_, firm)| !firm).map(|(payment, _)| *payment);
        let may_be_its_own = |payment: &&Payment| {
            // An order that took from it may have had this one instead.
            let swappable = order.fits(&payment.figures) && payment.at <= order.window().to;
            self.is_a_near_miss(index, payment) || swappable && !displaced.is_empty()
        };
        let held = || {
            let near = near.iter().filter(|(_, payment)| may_be_its_own(payment));
            near.filter_map(|(at, payment)| Some((*payment, *self.shares.held.get(at)?)))
        };
        let held_unread = held().any(|(_, unread)| unread);
        let near_miss =
            ownerless().find(may_be_its_own).or(held().next().map(|(payment, _)| payment));
        let near_miss = near_miss.map(|payment| (payment.id, Doubt::NearMiss));
        // Its name kept it from this order, and the order that it names could not take it.
        let named_away = ownerless().find(|payment| {
            payment.is_named_for_an_order_after(order.created_at)
                && order.holds(payment.at)
                && order.fits(&payment.figures)
        });
        let stray = near_miss.or(named_away.map(|payment| (payment.id, Doubt::OtherName)));
        let made = unfinished.iter().map(|entry| Span { from: entry.at, to: entry.at });
        self.unfinished = made.chain(self.unfinished).reduce(Span::hull);

        if let Some(entry) = other_amount.or(unknown.copied()) {
            return Verdict::Questioned(entry.id);
        }
        let Some(lapses_at) = lapses_at else {
            // With no end to wait for, its doubt is raised at once.
            let doubt = presumed.filter(|_| order.pending);
            return doubt.map_or(Verdict::Unpaid { until: None }, |payment| {
                Verdict::Doubted(payment, Doubt::Displaced)
            });
        };
        let proof_from = lapses_at.max(order.known_at.unwrap_or(lapses_at)).max(*now - STALE);
        self.awaits_head |= ended && read.whole.to < proof_from;
        // A payment that is held back until more is read may yet turn out to be nobody's.
        if read.whole.to < proof_from || held_unread || self.shares.unread_from.is_some() {
            return if ended {
                Verdict::Waiting
            } else {
                Verdict::Unpaid { until: Some(lapses_at) }
            };
        }
        match (presumed, stray) {
            (Some(payment), _) => Verdict::Doubted(payment, Doubt::Displaced),
            (None, Some((payment, doubt))) => Verdict::Doubted(payment, doubt),
            _ if from < read.whole.from => Verdict::Unpaid { until: None },
            _ if unfinished.is_empty() => Verdict::Lapsed,
            _ => Verdict::Unpaid { until: last_to_end(&unfinished) },
        }
    }

    /// `None` until the list has been read back to `from`, or as far as it goes.
    fn read_from(&mut self, from: Time) -> Option<ListCoverage> {
        self.awaits_head |= self.facts.read.is_none();
        let (read, from) = (self.facts.read?, from.max(self.facts.now - LIST_RETENTION));
        if from < read.whole.from {
            self.unread_from = Some(self.unread_from.map_or(from, |earlier| earlier.min(from)));
        }
        (read.whole.from <= from).then_some(read)
    }

    /// Whether it could be the order's, had the row been slightly wrong: it is in no order's
    /// window, and no later order was made before it.
    fn is_a_near_miss(&self, index: usize, payment: &Payment) -> bool {
        let orders = &self.facts.orders;
        let begun = orders.partition_point(|order| order.start() <= payment.at);
        let in_a_window = self.ends[..begun].last().is_some_and(|end| payment.at <= *end);
        !in_a_window && newest_before(orders, payment.at).start <= index
    }

    /// The payments in an open order's window that fit it but are other orders', and whether each
    /// is firmly so.
    fn taken_from(&self, order: &Order) -> Vec<(PaymentId, bool)> {
        if order.state != OrderState::Open {
            return Vec::new();
        }
        let stored =
            self.facts.owned.iter().map(|owned| (owned.id, &owned.figures, owned.at, owned.firm));
        let just_given = self.shares.given.values().map(|(payment, firm)| {
            let Payment { id, figures, at, .. } = &self.facts.payments[*payment];
            (*id, figures, *at, *firm)
        });
        let taken = stored.chain(just_given);
        let taken = taken.filter(|(_, figures, at, _)| order.holds(*at) && order.fits(figures));
        taken.map(|(id, _, _, firm)| (id, firm)).collect()
    }
}

/// A VA can be paid until it expires, whatever became of its order, so it is watched until then.
fn lapses_at(order: &Order) -> Option<Time> {
    let unwatched_at = order.expires_at.or(order.left_at.map(|at| at + AFTER_LEAVING));
    unwatched_at.map(|at| at + SKEW)
}

fn is_unfinished(entry: &Payment, read: &ListCoverage) -> bool {
    match entry.state {
        PaymentState::Unfinished(until) => until.is_none_or(|until| read.whole.to < until + SKEW),
        PaymentState::UnknownStatus => true,
        PaymentState::Paid | PaymentState::Refunded => false,
    }
}

/// `None` if one of them has no end.
fn last_to_end(unfinished: &[&Payment]) -> Option<Time> {
    unfinished.iter().try_fold(Time::MIN_UTC, |last, entry| match entry.state {
        PaymentState::Unfinished(until) => Some(last.max(until? + SKEW)),
        _ => None,
    })
}
