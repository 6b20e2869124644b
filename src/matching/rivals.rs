//! The last count before a matched payment is booked. Matching takes each stored owner as given, but
//! the app may have given that payment to another order since.

use super::{
    facts::{Order, OrderState, Payment},
    pairing::{Claim, Pairing},
};
use crate::model::{Time, margins::SKEW, money::Figures, span::Span};

/// A payment that is about to be booked.
pub struct Booking {
    pub paid_at: Time,
    pub figures: Figures,
    /// It was not matched just now.
    pub has_waited: bool,
}

impl Booking {
    /// An order that was marked from then on may have been marked for this payment.
    pub fn known_since(&self) -> Time {
        self.paid_at - SKEW
    }
}

/// The index of an order that needs the payment.
///
/// `paid` are the number's other orders that are paid, or may be. `payments` are theirs and those that nobody owns, in
/// time order. All are paired again, because an app that credits the oldest debt stays one bill
/// behind us: it marks the order that owns last month's payment for this month's.
pub fn rival_for(booking: &Booking, paid: &[Order], payments: &[Payment]) -> Option<usize> {
    let &Booking { paid_at, figures, has_waited } = booking;
    let claim = |(index, order): (usize, &Order)| {
        let (reach, since) = (order.reach(), booking.known_since());
        let was_seen = order.state == OrderState::Paid { seen: true };
        let is_new = since <= order.created_at || was_seen && Some(since) <= order.left_at;
        // A handler gives a late webhook to whatever is open then, and may not compare amounts.
        if has_waited && is_new && order.is_marked_paid() && !order.owns_payment {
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
