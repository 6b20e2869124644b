//! Whether enough of the list is in our copy for a conclusion. Each "no" notes what must be read.

use super::sharing::Sharing;
use crate::{
    matching::{
        facts::{Facts, OrderState},
        pairing::Blocked,
    },
    model::{Time, margins::SKEW, span::LIST_RETENTION},
};

impl Sharing<'_> {
    /// Whether the list has been read over the windows of all that are concerned, and looked at
    /// since the last that we heard of any of them.
    pub(super) fn is_read_over<'b>(
        &mut self,
        blocked: impl IntoIterator<Item = &'b Blocked<'b>>,
        wanted: bool,
    ) -> bool {
        let Facts { orders, payments, .. } = self.facts;
        let (mut from, mut latest) = (Time::MAX_UTC, None);
        for blocked in blocked {
            for claim in blocked.claims() {
                let order = &orders[claim.order];
                let marked_at =
                    order.left_at.filter(|_| order.state == OrderState::Paid { seen: true });
                from = from.min(claim.span.from);
                latest = latest.max(order.known_at).max(marked_at);
            }
            let made = blocked.pairs.iter().map(|(payment, _)| payments[*payment].at - SKEW);
            latest = latest.max(made.max());
        }
        latest.is_none_or(|latest| self.is_read_from(from, wanted) && self.has_looked_at(latest))
    }

    /// Whether a round of the head has ended since the payment was made, and so has brought in
    /// those before it.
    pub(super) fn has_looked_since(&mut self, payment: usize) -> bool {
        self.has_looked_at(self.facts.payments[payment].at - SKEW)
    }

    /// Nothing more is concluded about the whole number in this pass.
    pub(super) fn wait_for_reading(&mut self) {
        let unpaid = Vec::from_iter(self.unpaid().map(|(index, _)| index));
        self.shares.waiting.extend(unpaid);
        self.pool.clear();
    }

    /// A time that is still to come is some clock's mistake, and is not waited for.
    fn has_looked_at(&mut self, at: Time) -> bool {
        let looked =
            self.facts.read.is_some_and(|read| at <= read.looked_at || self.facts.now < at);
        self.shares.awaits_head |= !looked;
        looked
    }

    pub(super) fn is_read_from(&mut self, from: Time, wanted: bool) -> bool {
        let from = from.max(self.facts.now - LIST_RETENTION);
        let Some(read) = self.facts.read else {
            self.shares.awaits_head = true;
            return false;
        };
        if wanted && from < read.whole.from {
            self.shares.unread_from = Some(self.shares.unread_from.map_or(from, |at| at.min(from)));
        }
        read.whole.from <= from
    }
}
