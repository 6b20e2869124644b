//! Which order a refunded payment was for.

use std::collections::BTreeSet;

use super::sharing::Sharing;
use crate::{
    matching::{
        facts::{Facts, PaymentState},
        pairing::{Claim, Pairing},
    },
    model::doubt::Doubt,
};

impl<'a> Sharing<'a> {
    /// A refund that both sides know of tells whose payment it was. Until every such refund is in
    /// our copy, an open order could be given one, so the whole number waits.
    pub(super) fn give_refunds(&mut self) {
        let payments = &self.facts.payments;
        let claims = self.claims(|order| order.refunded.then(|| order.window()));
        let all = Pairing::new(payments, self.pool.iter().copied().filter(|_| !claims.is_empty()));
        let in_play = claims.iter().filter(|claim| all.free_within(claim).next().is_some());
        if in_play
            .map(|claim| claim.span.from)
            .min()
            .is_some_and(|from| !self.is_read_from(from, true))
        {
            return self.wait_for_reading();
        }

        let refunded = self.pool.iter().filter(|at| payments[**at].state == PaymentState::Refunded);
        let mut pairing = Pairing::new(payments, refunded.copied());
        pairing.add_all(&claims);
        pairing.pairs().for_each(|(payment, claim)| self.give(claim.order, payment, true));
    }

    /// Two orders may both be paid for certain, and yet either be the one that was refunded.
    pub(super) fn less_doubtful_refunds<'c>(
        &mut self,
        mut pairs: Vec<(usize, &'c Claim)>,
    ) -> Vec<(usize, &'c Claim)> {
        let Facts { orders, payments, .. } = self.facts;
        let is_refund = |payment: usize| payments[payment].state == PaymentState::Refunded;
        let reaches = |claim: &Claim, at: usize| claim.reaches(&payments[at]);
        let is_open = |claim: &Claim| !orders[claim.order].is_marked_paid();
        let mut doubtful = BTreeSet::new();
        for (refund, one) in pairs.iter().filter(|(payment, _)| is_refund(*payment)) {
            for (kept, other) in pairs.iter().filter(|(payment, _)| !is_refund(*payment)) {
                if reaches(one, *kept)
                    && (is_open(one) || is_open(other) && reaches(other, *refund))
                {
                    doubtful.extend([*refund, *kept]);
                }
            }
        }
        for (payment, claim) in pairs.extract_if(.., |(payment, _)| doubtful.contains(payment)) {
            self.pool.remove(&payment);
            self.doubt(claim.order, payment, Doubt::Shared);
        }
        pairs
    }
}
