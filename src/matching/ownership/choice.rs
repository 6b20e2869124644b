//! Which payment an order gets, of those that it could be paired with.

use super::sharing::Sharing;
use crate::{
    matching::{
        facts::{Facts, PaymentState},
        pairing::{Claim, Pairing},
    },
    model::{doubt::Doubt, span::LIST_RETENTION},
};

impl Sharing<'_> {
    /// Of two payments in its window, an order keeps one that was not refunded, and none from before it came to
    /// the number.
    ///
    /// A window with no end holds whatever comes, so a name that is new to the number may mean
    /// that the VA has been made anew for somebody else.
    pub(super) fn give_the_best(
        &mut self,
        claim: &Claim,
        paired: usize,
        firm: bool,
        pairing: &Pairing,
    ) {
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
        let is_marked = order.is_marked_paid();
        let in_time = |index: &usize| is_marked || order.had_its_number(payments[*index].at);
        let others = pairing
            .free_within(claim)
            .filter(|other| self.pool.contains(other) && order.holds(payments[*other].at));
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
                } else if self.is_read_from(self.facts.now - LIST_RETENTION, true) {
                    self.doubt(claim.order, paired, Doubt::OtherName);
                } else {
                    self.shares.waiting.insert(claim.order);
                }
            }
        }
    }
}
