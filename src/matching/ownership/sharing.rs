//! The state of one pass over a number's payments, and the moves that every rule makes on it.

use std::collections::{BTreeMap, BTreeSet};

use crate::{
    matching::{
        facts::{Facts, Order},
        pairing::{Claim, PaymentsByAmount},
    },
    model::{Time, doubt::Doubt, span::Span},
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
        let mut claimed = PaymentsByAmount::default();
        for (index, payment) in facts.payments.iter().enumerate() {
            if payment.was_paid() && !self.ownerless.contains(&index) {
                claimed.put(&facts.payments, index);
            }
        }
        let holds_anothers = |(index, (own, _)): &(&usize, &(usize, bool))| {
            let order = &facts.orders[**index];
            let claim = Claim::new(**index, order, order.window());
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
        !order.owns_payment && !self.shares.given.contains_key(&index)
    }

    /// Soonest to end first, which pairs orders and payments in the order that they came.
    pub(super) fn claims(&self, span: impl Fn(&Order) -> Option<Span>) -> Vec<Claim> {
        let claim = |(index, order): (usize, &Order)| Some(Claim::new(index, order, span(order)?));
        let mut claims: Vec<_> = self.unpaid().filter_map(claim).collect();
        claims.sort_unstable_by_key(|claim| (claim.span.to, claim.order));
        claims
    }

    pub(super) fn give(&mut self, order: usize, payment: usize, firm: bool) {
        self.pool.remove(&payment);
        self.shares.given.insert(order, (payment, firm || self.was_named_for(order, payment)));
    }

    /// Whether the payment bears the order's name, and no later order could have made it. With a
    /// later order, the name may simply be the VA's for good.
    fn was_named_for(&self, order: usize, payment: usize) -> bool {
        let (orders, payment) = (&self.facts.orders, &self.facts.payments[payment]);
        let mut later = orders[order + 1..].iter().take_while(|it| it.start() <= payment.at);
        payment.named_order_at == Some(orders[order].created_at)
            && payment.bears_name_of(&orders[order])
            && !later.any(|it| it.fits(&payment.figures))
    }

    pub(super) fn doubt(&mut self, order: usize, payment: usize, doubt: Doubt) {
        self.shares.doubted.entry(order).or_insert((payment, doubt));
    }
}
