//! Payments that lie in some order's window: who takes first, who is shut out, who disputes.

use std::collections::BTreeSet;

use super::sharing::{Sharing, furthest_reach};
use crate::domain::{
    invoice::{
        doubt::Doubt,
        facts::{Facts, Order, OrderId, OrderState, Payment},
        pairing::{Blocked, Claim, Pairing, Shelf},
    },
    lists::Span,
};

impl<'a> Sharing<'a> {
    /// Those `marked` paid take first, and `rivals` share the rest.
    pub(super) fn share(&mut self, mut marked: Vec<Claim>, rivals: Vec<Claim>) {
        let payments = &self.facts.payments[..];
        self.note_who_is_in_play(marked.iter().chain(&rivals));
        let stretched = self.stretch_the_unpaid(&mut marked);
        let (mut pairing, _) = self.pair(&marked);
        // One that was marked after a later payment came may have been marked for that one.
        let firmly_marked: BTreeSet<_> = (marked.iter())
            .filter(|claim| {
                let order = &self.facts.orders[claim.order];
                let reach = furthest_reach(self.facts.kind, order);
                let beyond = Claim { span: Span { from: claim.span.to, ..reach }, ..**claim };
                order.state == OrderState::Paid { seen: true }
                    && !stretched.contains(&claim.order)
                    && (order.resolved || pairing.free_within(&beyond).next().is_none())
            })
            .map(|claim| claim.order)
            .collect();
        let is_firm = |claim: &Claim| firmly_marked.contains(&claim.order);

        // Rivals that can have nothing, because the marked need every payment within their reach.
        let (mut hopeful, mut shut_out, mut presumed) = (Vec::new(), Vec::new(), Shelf::default());
        for claim in &rivals {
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

        // Reading on is worth it for a row whose status may yet change.
        let wanted = self.facts.orders.iter().any(|order| {
            let is_ours = matches!(order.id, OrderId::Ours(_));
            is_ours && !order.owns_payment && !matches!(order.state, OrderState::Paid { .. })
        });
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
        self.settle_the_shut_out(&shut_out);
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

    /// Where an order marked paid finds no payment in its window, its row may be slightly wrong:
    /// paid after it expired, or dated in the wrong zone. It then reaches further, so that no open
    /// order is paid with its money. Returns the orders that do.
    fn stretch_the_unpaid(&self, marked: &mut [Claim]) -> BTreeSet<usize> {
        let reach =
            |claim: &Claim| furthest_reach(self.facts.kind, &self.facts.orders[claim.order]);
        let (_, short) = self.pair(marked);
        let short = short.iter().flat_map(Blocked::claims);
        let stretched: BTreeSet<_> =
            short.filter(|claim| reach(claim) != claim.span).map(|claim| claim.order).collect();
        for claim in marked.iter_mut().filter(|claim| stretched.contains(&claim.order)) {
            claim.span = reach(claim);
        }
        stretched
    }

    /// Also returns the claims that get nothing.
    fn pair<'c>(&self, claims: &'c [Claim]) -> (Pairing<'c>, Vec<Blocked<'c>>)
    where
        'a: 'c,
    {
        let mut pairing = Pairing::new(&self.facts.payments, self.pool.iter().copied());
        let short: Vec<_> = claims.iter().filter_map(|claim| pairing.add(claim).err()).collect();
        pairing.restore(&short);
        (pairing, short)
    }

    fn note_who_is_in_play<'c>(&mut self, claims: impl Iterator<Item = &'c Claim>) {
        let pool = Pairing::new(&self.facts.payments, self.pool.iter().copied());
        let in_play = claims.filter(|claim| pool.free_within(claim).next().is_some());
        self.in_play.extend(in_play.map(|claim| claim.order));
    }

    fn settle_the_shut_out(&mut self, shut_out: &[(Blocked, bool)]) {
        let mut needed = Shelf::default();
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
        // A webhook can come before its entry does, so the last minute of a window counts too.
        let holders = shut_out.iter().flat_map(|(blocked, _)| &blocked.pairs);
        let closing = holders.map(|(_, holder)| &self.facts.orders[holder.order]).filter(|order| {
            order.state == OrderState::Paid { seen: true }
                && !order.resolved
                && order.expires_at.is_none_or(|at| order.left_at < Some(at))
        });
        let closes_at = closing.filter_map(Order::end).max();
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
        let mut disputed = Shelf::default();
        for (payment, _) in disputes.iter().flat_map(|blocked| &blocked.pairs) {
            disputed.put(payments, *payment);
            self.pool.remove(payment);
        }
        let (marked, mut rivals): (Vec<&Claim>, Vec<&Claim>) = disputes
            .iter()
            .flat_map(Blocked::claims)
            .partition(|claim| matches!(orders[claim.order].state, OrderState::Paid { .. }));
        if !self.is_read_over(disputes, true) {
            return self.shares.waiting.extend(rivals.iter().map(|claim| claim.order));
        }

        // A VA that bears the newest candidate's name was made for it. An older one's name may
        // simply be the VA's for good.
        rivals.sort_by_key(|claim| std::cmp::Reverse(claim.order));
        let mut named = BTreeSet::new();
        for claim in &rivals {
            let order = &orders[claim.order];
            let has_no_equal = |payment: &Payment| {
                let mut others = rivals
                    .iter()
                    .chain(&marked)
                    .filter(|other| other.order != claim.order && other.reaches(payment));
                others.all(|other| {
                    let other = &orders[other.order];
                    other.created_at < order.created_at
                        && other.name != order.name
                        && !matches!(other.state, OrderState::Paid { .. })
                })
            };
            let own = disputed.within(payments, claim).find(|index| {
                let payment = &payments[*index];
                payment.bears_name_of(order)
                    && order.had_its_number(payment.at)
                    && has_no_equal(payment)
            });
            match own.filter(|own| order.state == OrderState::Open && named.insert(*own)) {
                Some(own) => self.give(claim.order, own, true),
                None => {
                    let first = disputed.within(payments, claim).next();
                    first
                        .into_iter()
                        .for_each(|first| self.doubt(claim.order, first, Doubt::Shared))
                }
            }
        }
    }
}
