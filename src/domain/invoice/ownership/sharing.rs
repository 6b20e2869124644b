//! The state of one pass over a number's payments, and the moves that every rule makes on it.

use std::collections::{BTreeMap, BTreeSet};

use crate::domain::{
    Time,
    invoice::{
        doubt::Doubt,
        facts::{Facts, Order, OrderState},
        margins::{LATE, SKEW},
        pairing::{Claim, Shelf},
    },
    kind::Kind,
    lists::Span,
};

/// Orders and payments are named by their indexes in the facts.
#[derive(Default)]
pub struct Shares {
    /// By order: its payment, and whether the claim is firm.
    pub given: BTreeMap<usize, (usize, bool)>,
    /// By order: a payment that may be its own.
    pub doubted: BTreeMap<usize, (usize, Doubt)>,
    /// Orders about which nothing can be said until more of the list is read.
    pub waiting: BTreeSet<usize>,
    /// Orders that a newly marked one shuts out, unless its own payment is listed by then.
    pub deferred: BTreeMap<usize, Time>,
    /// Payments that are not yet given or ownerless, each with whether that only waits on reading.
    pub held: BTreeMap<usize, bool>,
    /// Payments that no order can take.
    pub ownerless: BTreeSet<usize>,
    /// How far back the list must be read for that.
    pub unread_from: Option<Time>,
    /// Its head must be read again for that.
    pub awaits_head: bool,
}

pub(super) struct Sharing<'a> {
    pub facts: &'a Facts,
    pub shares: Shares,
    /// Payments that this pass has not yet given, or held back for some order.
    pub pool: BTreeSet<usize>,
    /// Orders whose window holds a payment. Until that is somebody's, they take no other.
    pub in_play: BTreeSet<usize>,
}

impl Shares {
    /// The orders whose window also holds a payment that is another's, or will be: the two may be
    /// the other way round.
    pub fn interchangeable(&self, facts: &Facts) -> BTreeSet<usize> {
        let mut claimed = Shelf::default();
        for (index, payment) in facts.payments.iter().enumerate() {
            if payment.moved_money() && !self.ownerless.contains(&index) {
                claimed.put(&facts.payments, index);
            }
        }
        let holds_anothers = |(index, (own, _)): &(&usize, &(usize, bool))| {
            let order = &facts.orders[**index];
            let claim = Claim { order: **index, amount: order.amount, span: order.window() };
            claimed.within(&facts.payments, &claim).any(|other| other != *own)
                || facts
                    .owned
                    .iter()
                    .any(|owned| order.holds(owned.at) && order.fits(&owned.figures))
        };
        self.given.iter().filter(holds_anothers).map(|(index, _)| *index).collect()
    }

    pub(super) fn is_settled(&self) -> bool {
        self.doubted.is_empty()
            && self.waiting.is_empty()
            && self.held.is_empty()
            && self.ownerless.is_empty()
    }
}

impl<'a> Sharing<'a> {
    /// The orders that could still take a payment, with their indexes.
    pub(super) fn unpaid(&self) -> impl Iterator<Item = (usize, &'a Order)> {
        let orders = self.facts.orders.iter().enumerate();
        orders.filter(|(index, order)| self.is_unpaid(*index, order))
    }

    pub(super) fn is_unpaid(&self, index: usize, order: &Order) -> bool {
        order.is_unpaid(self.facts.now) && !self.shares.given.contains_key(&index)
    }

    /// Soonest to end first, which pairs orders and payments in the order that they came.
    pub(super) fn claims(&self, span: impl Fn(&Order) -> Option<Span>) -> Vec<Claim> {
        let claim = |(index, order): (usize, &Order)| {
            Some(Claim { order: index, amount: order.amount, span: span(order)? })
        };
        let mut claims: Vec<_> = self.unpaid().filter_map(claim).collect();
        claims.sort_unstable_by_key(|claim| (claim.span.to, claim.order));
        claims
    }

    pub(super) fn give(&mut self, order: usize, payment: usize, firm: bool) {
        self.pool.remove(&payment);
        self.shares.given.insert(order, (payment, firm));
    }

    pub(super) fn doubt(&mut self, order: usize, payment: usize, doubt: Doubt) {
        self.shares.doubted.entry(order).or_insert((payment, doubt));
    }
}

/// How far the window of an order marked paid would run, if its row were as wrong as it shows.
pub(super) fn furthest_reach(kind: Kind, order: &Order) -> Span {
    let mut span = order.window();
    let Some(marked_by) = order.left_at.map(|at| at + SKEW) else { return span };
    if order.created_at > marked_by {
        span.from = order.earliest();
    }
    if order.state == (OrderState::Paid { seen: true }) {
        span.to = match kind.reuses_reference() {
            true => marked_by.min(span.to + LATE),
            false => marked_by,
        };
    }
    span
}
