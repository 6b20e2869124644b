//! Payments that lie in some order's window: who takes first, who is shut out, who disputes.

use std::collections::{BTreeMap, BTreeSet};

use super::sharing::Sharing;
use crate::{
    matching::{
        facts::{Facts, OrderId, OrderState},
        pairing::{Blocked, Claim, Pairing, PaymentsByAmount},
    },
    model::{doubt::Doubt, span::Span},
};

impl<'a> Sharing<'a> {
    /// Those `marked` paid take first, and the `open` ones share what those can do without. Each
    /// claim comes with its order's window.
    pub(super) fn share(&mut self, marked: Vec<Claim>, open: Vec<Claim>) {
        let payments = &self.facts.payments[..];
        self.note_who_is_in_play(marked.iter().chain(&open));
        // Reading on is worth it for a row whose status may yet change.
        let wanted = self.facts.orders.iter().any(|order| {
            matches!(order.id, OrderId::Ours(_)) && !order.owns_payment && !order.is_marked_paid()
        });
        let Some(marked) = self.widen_where_needed(marked, wanted) else {
            return self.wait_for_reading();
        };
        let (mut pairing, _) = self.pair(&marked);
        // One that was marked after a later payment came may have been marked for that one.
        let firmly_marked: BTreeSet<_> = (marked.iter())
            .filter(|claim| {
                let order = &self.facts.orders[claim.order];
                let beyond =
                    Claim { span: Span { from: claim.span.to, ..order.reach() }, ..**claim };
                order.state == OrderState::Paid { seen: true }
                    && (order.resolved || pairing.free_within(&beyond).next().is_none())
            })
            .map(|claim| claim.order)
            .collect();
        let is_firm = |claim: &Claim| firmly_marked.contains(&claim.order);

        // Open orders that can have nothing, because the marked need every payment within their reach.
        let (mut hopeful, mut shut_out, mut presumed) =
            (Vec::new(), Vec::new(), PaymentsByAmount::default());
        for claim in &open {
            let Err(blocked) = pairing.could_add(claim) else {
                hopeful.push(claim);
                continue;
            };
            let firm = blocked.pairs.iter().all(|(_, holder)| {
                is_firm(holder) && presumed.within(payments, holder).next().is_none()
            });
            if !firm {
                blocked.pairs.iter().for_each(|(payment, _)| presumed.put(payments, *payment));
            }
            shut_out.push((blocked, firm));
        }
        let disputes: Vec<_> =
            hopeful.into_iter().filter_map(|claim| pairing.add(claim).err()).collect();
        // Where the marked outnumber their payments, which of them goes without is a guess.
        let paired: BTreeSet<_> = pairing.pairs().map(|(_, claim)| claim.order).collect();
        let surplus: Vec<_> = marked
            .iter()
            .filter(|claim| !paired.contains(&claim.order))
            .filter_map(|claim| pairing.could_add(claim).err())
            .filter(|blocked| !blocked.pairs.is_empty())
            .collect();

        let certain = self.less_doubtful_refunds(pairing.pairs().collect());
        // An order is paid however the rest reads, but perhaps by an earlier payment that is still
        // unread. Only one that waits, and is alone, has nobody to leave the wrong one to.
        let alone = self.unpaid().nth(1).is_none();
        for (payment, claim) in certain {
            let is_read = |this: &mut Self| {
                this.is_read_from(claim.span.from, wanted) && this.has_looked_since(payment)
            };
            if alone && self.facts.orders[claim.order].pending || is_read(self) {
                self.give_the_best(claim, payment, is_firm(claim), &pairing);
            } else {
                self.pool.remove(&payment);
                self.shares.waiting.insert(claim.order);
            }
        }
        self.resolve_blocked_claims(&shut_out);
        self.settle_disputes(&disputes);
        for blocked in surplus {
            let read = self.is_read_over([&blocked], wanted);
            for (payment, holder) in blocked.pairs {
                self.pool.remove(&payment);
                if read {
                    self.give(holder.order, payment, false);
                }
            }
        }
    }

    /// Gives as many marked orders a payment as their whole reach allows. One that can keep a
    /// payment in its own window goes back to that window, so that no open order can push it out.
    ///
    /// `None` until the list has been read over the marked orders that reach a payment: any of them
    /// may be short only because its own payment is unread.
    fn widen_where_needed(&mut self, in_window: Vec<Claim>, wanted: bool) -> Option<Vec<Claim>> {
        let orders = &self.facts.orders;
        let short = BTreeSet::from_iter(self.pair(&in_window).1.iter().map(|it| it.claim.order));
        let widened = |claim: &Claim| Claim { span: orders[claim.order].reach(), ..*claim };
        let pool = Pairing::new(&self.facts.payments, self.pool.iter().copied());
        let mut wide = Vec::from_iter(in_window.iter().map(widened));
        wide.retain(|claim| pool.free_within(claim).next().is_some());
        if !wide.iter().any(|claim| short.contains(&claim.order)) {
            return Some(in_window);
        }
        let from = wide.iter().map(|claim| claim.span.from).min()?;
        if !self.is_read_from(from, wanted) {
            return None;
        }
        wide.sort_by_key(|claim| short.contains(&claim.order));
        let paid_at: BTreeMap<_, _> = (self.pair(&wide).0.pairs())
            .map(|(payment, claim)| (claim.order, self.facts.payments[payment].at))
            .collect();
        for claim in &mut wide {
            let order = &orders[claim.order];
            if paid_at.get(&claim.order).is_some_and(|at| order.holds(*at)) {
                claim.span = order.window();
            }
        }
        wide.sort_by_key(|claim| (!paid_at.contains_key(&claim.order), claim.span.to, claim.order));
        Some(wide)
    }

    /// Also returns the claims that get nothing.
    fn pair<'c>(&self, claims: &'c [Claim]) -> (Pairing<'c>, Vec<Blocked<'c>>)
    where
        'a: 'c,
    {
        let mut pairing = Pairing::new(&self.facts.payments, self.pool.iter().copied());
        let short = pairing.add_all(claims);
        (pairing, short)
    }

    fn note_who_is_in_play<'c>(&mut self, claims: impl Iterator<Item = &'c Claim>) {
        let pool = Pairing::new(&self.facts.payments, self.pool.iter().copied());
        let in_play = claims.filter(|claim| pool.free_within(claim).next().is_some());
        self.in_play.extend(in_play.map(|claim| claim.order));
    }

    fn resolve_blocked_claims(&mut self, shut_out: &[(Blocked, bool)]) {
        let mut needed = PaymentsByAmount::default();
        for (payment, _) in shut_out.iter().flat_map(|(blocked, _)| &blocked.pairs) {
            needed.put(&self.facts.payments, *payment);
            self.pool.remove(payment);
        }
        let in_the_way = |claim| needed.within(&self.facts.payments, claim).next().is_some();
        let concerned = || {
            shut_out.iter().map(|(blocked, _)| blocked).filter(|blocked| in_the_way(blocked.claim))
        };
        if !self.is_read_over(concerned(), true) {
            return self.shares.waiting.extend(concerned().map(|blocked| blocked.claim.order));
        }
        // A webhook can come before its entry does, so the last minute of a reach counts too.
        let holders = shut_out.iter().flat_map(|(blocked, _)| &blocked.pairs);
        let closing = (holders.map(|(_, holder)| &self.facts.orders[holder.order]))
            .filter(|order| order.state == OrderState::Paid { seen: true } && !order.resolved);
        let closes_at = closing.map(|order| order.reach().to).max();
        if let Some(at) =
            closes_at.filter(|at| self.facts.read.is_none_or(|read| read.looked_at < *at))
        {
            return self
                .shares
                .deferred
                .extend(concerned().map(|blocked| (blocked.claim.order, at)));
        }
        for (blocked, firm) in shut_out {
            for (payment, holder) in &blocked.pairs {
                self.give(holder.order, *payment, *firm);
            }
        }
    }

    fn settle_disputes(&mut self, disputes: &[Blocked]) {
        let Facts { orders, payments, .. } = self.facts;
        let mut disputed = PaymentsByAmount::default();
        for (payment, _) in disputes.iter().flat_map(|blocked| &blocked.pairs) {
            disputed.put(payments, *payment);
            self.pool.remove(payment);
        }
        let claims = disputes.iter().flat_map(Blocked::claims);
        let open = claims.filter(|claim| !orders[claim.order].is_marked_paid());
        if !self.is_read_over(disputes, true) {
            return self.shares.waiting.extend(open.map(|claim| claim.order));
        }
        for claim in open {
            if let Some(first) = disputed.within(payments, claim).next() {
                self.doubt(claim.order, first, Doubt::Shared);
            }
        }
    }
}
