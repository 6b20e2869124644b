//! Payments that cannot be reasoned about: one with no time, or one that an unreadable row may own.

use super::sharing::Sharing;
use crate::{
    matching::{
        facts::{Facts, Order, OrderState},
        pairing::{Claim, PaymentsByAmount},
    },
    model::{Time, doubt::Doubt, margins::LATE, span::Span},
};

impl Sharing<'_> {
    /// Each stays unowned, and puts every order that it could be for in doubt.
    pub(super) fn hold_back_the_unplaceable(&mut self) {
        let Facts { payments, .. } = self.facts;
        let unreadable =
            self.claims(|order| (order.state == OrderState::Unreadable).then(|| order.window()));
        let (mut undated, mut obscured) =
            (PaymentsByAmount::default(), PaymentsByAmount::default());
        for index in Vec::from_iter(self.pool.iter().copied()) {
            if !payments[index].dated {
                if let Some(order) = self.only_order_for(index) {
                    self.give(order, index, false);
                    continue;
                }
                undated.put(payments, index);
            } else if unreadable.iter().any(|row| row.span.contains(payments[index].at)) {
                obscured.put(payments, index);
            } else {
                continue;
            }
            self.pool.remove(&index);
            self.shares.held.insert(index, false);
        }

        for (index, order) in Vec::from_iter(self.unpaid().filter(|_| !self.shares.held.is_empty()))
        {
            let first = |shelf: &PaymentsByAmount, to: Option<Time>| {
                let span = Span { from: order.start(), to: to.unwrap_or(Time::MAX_UTC) };
                shelf.within(payments, &Claim::new(index, order, span)).next()
            };
            if let Some(payment) = first(&undated, None) {
                self.doubt(index, payment, Doubt::Undated);
            } else if let Some(payment) = first(&obscured, order.end().map(|end| end + LATE)) {
                self.doubt(index, payment, Doubt::UnreadableRow);
            }
        }
    }

    /// With no time, a VA's payment may be older than the order, unless it bears the order's name.
    fn only_order_for(&self, payment: usize) -> Option<usize> {
        let payment = &self.facts.payments[payment];
        let possible = |order: &Order| order.start() <= payment.at && order.fits(&payment.figures);
        let mut possible = self.unpaid().filter(|(_, order)| possible(order));
        let (index, order) = possible.next().filter(|_| possible.next().is_none())?;
        let reused = self.facts.kind.reuses_reference();
        (!reused || payment.bears_name_of(order)).then_some(index)
    }
}
