//! Payments that lie in no candidate's window.

use super::sharing::Sharing;
use crate::{
    matching::facts::{Facts, Order, OrderState, Payment, newest_before},
    model::{doubt::Doubt, kind::Kind, margins::LATE, span::Span},
};

impl<'a> Sharing<'a> {
    /// A payment with no candidate goes to the newest order made before it, or to none.
    pub(super) fn give_late_payments(&mut self) {
        let Facts { kind, orders, payments, .. } = self.facts;
        for index in Vec::from_iter(self.pool.iter().copied()) {
            let payment = &payments[index];
            let newest = newest_before(orders, payment.at);
            let takers: Vec<_> = newest
                .clone()
                .filter(|order| {
                    self.is_unpaid(*order, &orders[*order])
                        && takes_late(*kind, &orders[*order], payment)
                })
                .collect();
            if takers.is_empty() {
                continue;
            }
            self.pool.remove(&index);
            // An order that the app marked paid after it came may have been marked for it.
            let credited_elsewhere = || {
                orders[..newest.start].iter().any(|other| {
                    other.state == OrderState::Paid { seen: true }
                        && !other.resolved
                        && other.fits(&payment.figures)
                        && !other.holds(payment.at)
                        && other.reach().contains(payment.at)
                })
            };
            let looked_since = self.has_looked_since(index);
            match takers[..] {
                // It may have been paid in time and then again, which leaves its rivals unpaid.
                [order] if self.in_play.contains(&order) => {
                    let disputed = self.shares.doubted.contains_key(&order);
                    self.shares.held.insert(index, !disputed);
                }
                [order] if !(self.is_read_from(orders[order].start(), true) && looked_since) => {
                    self.shares.waiting.insert(order);
                    self.shares.held.insert(index, true);
                }
                [order] if newest.len() == 1 && !credited_elsewhere() => {
                    self.give(order, index, false)
                }
                _ => takers.iter().for_each(|order| self.doubt(*order, index, Doubt::Shared)),
            }
        }
    }

    /// Somebody who resolves an order as paid has accepted the payment that it was flagged for.
    pub(super) fn give_what_a_person_accepted(&mut self) {
        let accepted = |order: &Order| order.resolved && order.is_marked_paid();
        for (index, order) in Vec::from_iter(self.unpaid().filter(|(_, order)| accepted(order))) {
            let near = Span { from: order.earliest(), to: order.left_at.unwrap_or(order.start()) };
            let ownerless = self.pool.iter().copied();
            let mut near =
                ownerless.filter(|ownerless| near.contains(self.facts.payments[*ownerless].at));
            if let (Some(only), None) = (near.next(), near.next()) {
                self.give(index, only, true);
            }
        }
    }
}

fn takes_late(kind: Kind, order: &Order, payment: &Payment) -> bool {
    let since_the_ruling = order.state != OrderState::RuledOut || order.left_at < Some(payment.at);
    let in_time =
        order.end().is_some_and(|end| !kind.reuses_reference() || payment.at < end + LATE);
    let may_be_its_own = order.fits(&payment.figures)
        && order.had_its_number(payment.at)
        && !payment.is_named_for_an_order_after(order.takes_names_until());
    may_be_its_own && since_the_ruling && in_time
}
