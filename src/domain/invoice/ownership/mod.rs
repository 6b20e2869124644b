//! Shares out a number's payments among its orders.
//!
//! An order gets a payment only if every fullest way of sharing pays it, and only once the list has
//! been read over the windows of all the orders that are concerned.

mod in_window;
mod late;
mod read;
mod refunds;
mod unplaceable;

use std::collections::{BTreeMap, BTreeSet};

use super::{
    LATE, SKEW,
    doubt::Doubt,
    facts::{Facts, Order, OrderState, PaymentState},
    pairing::{Claim, Pairing, Shelf},
};
use crate::domain::{
    Time,
    kind::Kind,
    lists::{MEMORY, Span},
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
    /// Payments that are not yet given or spare, each with whether that only waits on reading.
    pub held: BTreeMap<usize, bool>,
    /// Payments that no order can take.
    pub spare: BTreeSet<usize>,
    /// How far back the list must be read for that.
    pub unread_from: Option<Time>,
    /// Its head must be read again for that.
    pub awaits_head: bool,
}

struct Sharing<'a> {
    facts: &'a Facts,
    shares: Shares,
    /// Payments that this pass has not yet given, or held back for some order.
    pool: BTreeSet<usize>,
    /// Orders whose window holds a payment. Until that is somebody's, they take no other.
    in_play: BTreeSet<usize>,
}

/// `facts.payments` must be in time order, and `facts.orders` in order of creation.
pub fn share_out(facts: &Facts) -> Shares {
    let mut shares = Shares::default();
    // An order that gets its payment drops out of any dispute, which may end it.
    loop {
        let Shares { given, .. } = shares;
        let taken: BTreeSet<_> = given.values().map(|(payment, _)| *payment).collect();
        let pool = (0..facts.payments.len())
            .filter(|index| facts.payments[*index].moved_money() && !taken.contains(index))
            .collect();
        let mut pass = Sharing {
            facts,
            shares: Shares { given, ..Shares::default() },
            pool,
            in_play: BTreeSet::new(),
        };
        pass.run();
        shares = pass.shares;
        if shares.given.len() == taken.len() || shares.is_settled() {
            return shares;
        }
    }
}

impl Shares {
    /// The orders whose window also holds a payment that is another's, or will be: the two may be
    /// the other way round.
    pub fn interchangeable(&self, facts: &Facts) -> BTreeSet<usize> {
        let mut claimed = Shelf::default();
        for (index, payment) in facts.payments.iter().enumerate() {
            if payment.moved_money() && !self.spare.contains(&index) {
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

    fn is_settled(&self) -> bool {
        self.doubted.is_empty()
            && self.waiting.is_empty()
            && self.held.is_empty()
            && self.spare.is_empty()
    }
}

impl<'a> Sharing<'a> {
    fn run(&mut self) {
        use OrderState::*;
        self.hold_back_the_unplaceable();
        self.give_refunds();

        let marked =
            self.claims(|order| matches!(order.state, Paid { .. }).then(|| order.window()));
        let rivals = self.claims(|order| match order.state {
            Open | Undiscovered => Some(order.window()),
            // What was paid after we saw it take its word, it can have only as a closed order.
            Unknown => Some(order.window().until(order.left_at)),
            _ => None,
        });
        self.share(marked, rivals);

        let mut closed =
            self.claims(|order| matches!(order.state, Closed | Unknown).then(|| order.window()));
        closed.retain(|claim| !self.in_play.contains(&claim.order));
        self.share(Vec::new(), closed);
        self.give_late_payments();
        self.give_what_a_person_accepted();
        self.shares.spare = std::mem::take(&mut self.pool);
    }

    /// The orders that could still take a payment, with their indexes.
    fn unpaid(&self) -> impl Iterator<Item = (usize, &'a Order)> {
        let orders = self.facts.orders.iter().enumerate();
        orders.filter(|(index, order)| self.is_unpaid(*index, order))
    }

    fn is_unpaid(&self, index: usize, order: &Order) -> bool {
        order.is_unpaid(self.facts.now) && !self.shares.given.contains_key(&index)
    }

    /// Soonest to end first, which pairs orders and payments in the order that they came.
    fn claims(&self, span: impl Fn(&Order) -> Option<Span>) -> Vec<Claim> {
        let claim = |(index, order): (usize, &Order)| {
            Some(Claim { order: index, amount: order.amount, span: span(order)? })
        };
        let mut claims: Vec<_> = self.unpaid().filter_map(claim).collect();
        claims.sort_unstable_by_key(|claim| (claim.span.to, claim.order));
        claims
    }

    /// Of two payments, an order keeps one that was not refunded, and none from before it came to
    /// the number.
    ///
    /// A window with no end holds whatever comes, so a name that is new to the number may mean
    /// that the VA has been made anew for somebody else.
    fn give_the_best(&mut self, claim: &Claim, paired: usize, firm: bool, pairing: &Pairing) {
        let Facts { orders, payments, names, .. } = self.facts;
        let order = &orders[claim.order];
        let acceptable = |index: &usize| {
            let payment = &payments[*index];
            let first = payment.name.as_ref().and_then(|name| names.get(name));
            order.end().is_some()
                || order.name.is_none()
                || payment.name.is_none()
                || payment.bears_name_of(order)
                || first.is_some_and(|first| {
                    first.by_a_payment.is_some_and(|at| at < payment.at)
                        || first.by_an_order.is_some_and(|at| at <= order.created_at)
                })
        };
        let is_marked = matches!(order.state, OrderState::Paid { .. });
        let in_time = |index: &usize| is_marked || order.had_its_number(payments[*index].at);
        let others = pairing.free_within(claim).filter(|other| self.pool.contains(other));
        let mut choice =
            [paired].into_iter().chain(others).filter(in_time).filter(acceptable).peekable();
        let first = choice.peek().copied();
        let found = choice.find(|index| payments[*index].state == PaymentState::Paid).or(first);
        match found {
            Some(payment) => self.give(claim.order, payment, firm),
            None => {
                self.pool.remove(&paired);
                if !in_time(&paired) {
                    self.doubt(claim.order, paired, Doubt::BeforeItsNumber);
                } else if self.is_read_from(self.facts.now - MEMORY, true) {
                    self.doubt(claim.order, paired, Doubt::OtherName);
                } else {
                    self.shares.waiting.insert(claim.order);
                }
            }
        }
    }

    fn give(&mut self, order: usize, payment: usize, firm: bool) {
        self.pool.remove(&payment);
        self.shares.given.insert(order, (payment, firm));
    }

    fn doubt(&mut self, order: usize, payment: usize, doubt: Doubt) {
        self.shares.doubted.entry(order).or_insert((payment, doubt));
    }
}

/// How far the window of an order marked paid would run, if its row were as wrong as it shows.
fn furthest_reach(kind: Kind, order: &Order) -> Span {
    let mut span = order.window();
    let Some(marked_by) = order.left_at.map(|at| at + SKEW) else { return span };
    if order.created_at > marked_by {
        span.from = order.earliest();
    }
    if order.state == (OrderState::Paid { seen: true }) {
        span.to = if kind == Kind::PaymentLink { marked_by } else { marked_by.min(span.to + LATE) };
    }
    span
}
