//! Whether a payment that was matched a while ago may still be booked. The app may have given it to
//! another order since.

use super::{
    facts::{Order, OrderState, Payment},
    margins::SKEW,
    pairing::{Claim, Pairing},
};
use crate::domain::{Time, lists::Span, money::Figures};

/// The index of a paid order that needs the payment made at `paid_at`.
///
/// `paid` are the number's other paid orders. `payments` are theirs and those that nobody owns, in
/// time order. All are paired again, because an app that credits the oldest debt stays one bill
/// behind us: it marks the order that owns last month's payment for this month's.
pub fn rival_for(
    paid_at: Time,
    figures: &Figures,
    paid: &[Order],
    payments: &[Payment],
) -> Option<usize> {
    let claim = |(index, order): (usize, &Order)| {
        let (reach, since) = (order.reach(), paid_at - SKEW);
        let was_seen = order.state == OrderState::Paid { seen: true };
        let is_new = since <= order.created_at || was_seen && Some(since) <= order.left_at;
        // A handler gives a late webhook to whatever is open then, and may not compare amounts.
        if is_new && !order.owns_payment {
            let span = Span { from: reach.from.min(paid_at), to: reach.to.max(paid_at) };
            Claim { amount: None, ..Claim::new(index, order, span) }
        } else {
            Claim::new(index, order, reach)
        }
    };
    let claims = Vec::from_iter(paid.iter().enumerate().map(claim));
    let mut pairing = Pairing::new(payments, 0..payments.len());
    let needs_it = |claim: &&Claim| claim.span.contains(paid_at) && figures.pay(claim.amount);
    let mut short = claims.iter().filter_map(|claim| pairing.add(claim).err());
    short.find_map(|blocked| blocked.claims().find(needs_it)).map(|claim| claim.order)
}
