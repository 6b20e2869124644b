//! Shares out a number's payments among its orders.
//!
//! An order gets a payment only if every fullest way of sharing pays it. More payments cannot undo
//! that, so it holds however little of the list has been read. That an order goes without, or
//! that several dispute a payment, is concluded only once the list is read over their windows.

use std::collections::{BTreeMap, BTreeSet};

use super::{
    LATE, SKEW,
    facts::{Facts, Order, OrderState, Payment},
    pairing::{Blocked, Claim, Pairing, Shelf},
};
use crate::domain::{
    Time,
    kind::Kind,
    lists::{MEMORY, Span},
};

/// Why a payment that may be an order's cannot be given to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display)]
pub enum Doubt {
    #[strum(to_string = "a payment cannot be tied to this order alone")]
    Shared,
    #[strum(to_string = "a payment in its window went to another order, but may be this one's")]
    Displaced,
    #[strum(to_string = "a payment in its window bears another merchant reference")]
    OtherName,
    #[strum(to_string = "a payment on this number has no time")]
    Undated,
    #[strum(to_string = "a payment may belong to a row on this number that cannot be read")]
    UnreadableRow,
    #[strum(to_string = "a payment just outside its window is nobody's; check the order's times")]
    NearMiss,
    #[strum(to_string = "its payment was made before it; check the order's created_at")]
    TooEarly,
}

/// Orders and payments are named by their indexes in the facts.
#[derive(Default)]
pub struct Shares {
    /// By order: its payment, and whether the claim is firm.
    pub given: BTreeMap<usize, (usize, bool)>,
    /// By order: a payment that may be its own.
    pub doubted: BTreeMap<usize, (usize, Doubt)>,
    /// Orders about which nothing can be said until more of the list is read.
    pub waiting: BTreeSet<usize>,
    /// Payments that no order can take.
    pub spare: BTreeSet<usize>,
    /// How far back the list must be read for that.
    pub unread_from: Option<Time>,
}

struct Sharing<'a> {
    facts: &'a Facts,
    shares: Shares,
    /// Payments that this pass has not yet given, or held back for some order.
    pool: BTreeSet<usize>,
}

/// `facts.payments` must be in time order, and `facts.orders` in order of creation.
pub fn share_out(facts: &Facts) -> Shares {
    let mut shares = Shares::default();
    // An order that gets its payment drops out of any dispute, which may end it.
    loop {
        let Shares { given, .. } = shares;
        let taken: BTreeSet<_> = given.values().map(|(payment, _)| *payment).collect();
        let pool = (0..facts.payments.len())
            .filter(|index| facts.payments[*index].moved_money() && !taken.contains(index))
            .collect();
        let mut pass = Sharing { facts, shares: Shares { given, ..Shares::default() }, pool };
        pass.run();
        shares = pass.shares;
        if shares.given.len() == taken.len() || shares.doubted.len() + shares.waiting.len() == 0 {
            return shares;
        }
    }
}

impl<'a> Sharing<'a> {
    fn run(&mut self) {
        use OrderState::*;
        self.hold_back_the_unplaceable();

        let marked =
            self.claims(|order| matches!(order.state, Paid { .. }).then(|| order.window()));
        let rivals = self.claims(|order| match order.state {
            Open | Undiscovered => Some(order.window()),
            // What was paid after we saw it take its word, it can have only as a closed order.
            Unknown => Some(order.window().until(order.left_at)),
            _ => None,
        });
        self.share(marked, rivals);

        let closed =
            self.claims(|order| matches!(order.state, Closed | Unknown).then(|| order.window()));
        self.share(Vec::new(), closed);
        self.give_late_payments();
        self.give_what_a_person_accepted();
        self.shares.spare = std::mem::take(&mut self.pool);
    }

    /// The orders that could still take a payment, with their indexes.
    fn unpaid(&self) -> impl Iterator<Item = (usize, &'a Order)> {
        let orders = self.facts.orders.iter().enumerate();
        orders.filter(|(index, order)| self.is_unpaid(*index, order))
    }

    fn is_unpaid(&self, index: usize, order: &Order) -> bool {
        order.is_unpaid(self.facts.now) && !self.shares.given.contains_key(&index)
    }

    /// Soonest to end first, which pairs orders and payments in the order that they came.
    fn claims(&self, span: impl Fn(&Order) -> Option<Span>) -> Vec<Claim> {
        let claim = |(index, order): (usize, &Order)| {
            Some(Claim { order: index, amount: order.amount, span: span(order)? })
        };
        let mut claims: Vec<_> = self.unpaid().filter_map(claim).collect();
        claims.sort_by_key(|claim| claim.span.to);
        claims
    }

    /// A payment with no time, or one that an unreadable row may own, cannot be reasoned about.
    fn hold_back_the_unplaceable(&mut self) {
        let unreadable: Vec<_> =
            self.unpaid().filter(|(_, order)| order.state == OrderState::Unreadable).collect();
        for index in Vec::from_iter(self.pool.iter().copied()) {
            let payment = &self.facts.payments[index];
            let doubt = match payment.dated {
                false => Doubt::Undated,
                true if unreadable.iter().any(|(_, row)| row.holds(payment.at)) => {
                    Doubt::UnreadableRow
                }
                true => continue,
            };
            let possible =
                |order: &Order| order.start() <= payment.at && order.fits(&payment.figures);
            let possible: Vec<_> = self.unpaid().filter(|(_, order)| possible(order)).collect();
            let told_apart = |order: &Order| {
                self.facts.kind == Kind::PaymentLink
                    || order.name.is_some() && bears(payment, order)
            };
            match possible[..] {
                [] if !payment.dated => continue,
                [(order, only)] if !payment.dated && told_apart(only) => {
                    self.give(order, index, false)
                }
                _ => possible.iter().for_each(|(order, _)| self.doubt(*order, index, doubt)),
            }
            self.pool.remove(&index);
        }
    }

    /// Those `marked` paid take first, and `rivals` share the rest.
    fn share(&mut self, marked: Vec<Claim>, rivals: Vec<Claim>) {
        let payments = &self.facts.payments[..];
        let (mut pairing, stretched) = self.pair_the_marked(&marked);
        let is_firm = |claim: &Claim| {
            self.facts.orders[claim.order].state == OrderState::Paid { seen: true }
                && !stretched.contains(&claim.order)
        };

        // Rivals that can have nothing, because the marked need every payment within their reach.
        let (mut hopeful, mut shut_out, mut presumed) = (Vec::new(), Vec::new(), Shelf::default());
        for claim in rivals {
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
            .filter_map(|claim| pairing.could_add(*claim).err())
            .filter(|blocked| !blocked.pairs.is_empty())
            .collect();

        let certain: Vec<_> =
            pairing.pairs().map(|(payment, claim)| (payment, claim, is_firm(&claim))).collect();
        for (payment, claim, firm) in certain {
            self.give_unless_named_otherwise(claim, payment, firm, &pairing);
        }
        self.settle_the_shut_out(&shut_out);
        self.settle_disputes(&disputes);
        // Reading on makes the number cheap to weigh, which only an open order is worth.
        let wanted = self.facts.orders.iter().any(|order| order.pending);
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
    fn pair_the_marked(&self, marked: &[Claim]) -> (Pairing<'a>, BTreeSet<usize>) {
        let pair = |claims: &[Claim]| {
            let mut pairing = Pairing::new(&self.facts.payments, self.pool.iter().copied());
            let short: Vec<_> =
                claims.iter().filter_map(|claim| pairing.add(*claim).err()).collect();
            pairing.restore(&short);
            (pairing, short)
        };
        let (pairing, short) = pair(marked);
        let reach =
            |claim: &Claim| furthest_reach(self.facts.kind, &self.facts.orders[claim.order]);
        let stretched: BTreeSet<_> = short
            .iter()
            .flat_map(Blocked::claims)
            .filter(|claim| reach(claim) != claim.span)
            .map(|claim| claim.order)
            .collect();
        if stretched.is_empty() {
            return (pairing, stretched);
        }
        let stretch = |claim: &Claim| match stretched.contains(&claim.order) {
            true => Claim { span: reach(claim), ..*claim },
            false => *claim,
        };
        (pair(&Vec::from_iter(marked.iter().map(stretch))).0, stretched)
    }

    fn settle_the_shut_out(&mut self, shut_out: &[(Blocked, bool)]) {
        let mut needed = Shelf::default();
        for (payment, _) in shut_out.iter().flat_map(|(blocked, _)| &blocked.pairs) {
            needed.put(&self.facts.payments, *payment);
            self.pool.remove(payment);
        }
        let in_the_way = |claim| needed.within(&self.facts.payments, claim).next().is_some();
        let concerned = || {
            shut_out.iter().map(|(blocked, _)| blocked).filter(|blocked| in_the_way(&blocked.claim))
        };
        if !self.is_read_over(concerned(), true) {
            return self.shares.waiting.extend(concerned().map(|blocked| blocked.claim.order));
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
        let (marked, mut rivals): (Vec<_>, Vec<_>) = disputes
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
                let mut others = rivals.iter().chain(&marked).filter(|other| {
                    other.order != claim.order
                        && other.span.contains(payment.at)
                        && payment.figures.pay(other.amount)
                });
                others.all(|other| {
                    let other = &orders[other.order];
                    other.created_at < order.created_at
                        && other.name != order.name
                        && !matches!(other.state, OrderState::Paid { .. })
                })
            };
            let own = disputed.within(payments, claim).find(|index| {
                let payment = &payments[*index];
                order.name.is_some() && bears(payment, order) && has_no_equal(payment)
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

    /// A window with no end holds whatever comes, so a name that is new to the number may mean
    /// that the VA has been made anew for somebody else.
    fn give_unless_named_otherwise(
        &mut self,
        claim: Claim,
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
                || bears(payment, order)
                || first.is_some_and(|first| {
                    first.by_a_payment.is_some_and(|at| at < payment.at)
                        || first.by_an_order.is_some_and(|at| at <= order.created_at)
                })
        };
        let others = pairing.free_within(&claim).filter(|other| self.pool.contains(other));
        let found = [paired].into_iter().chain(others).find(acceptable);
        match found {
            Some(payment) => self.give(claim.order, payment, firm),
            None => {
                self.pool.remove(&paired);
                if self.is_read_from(self.facts.now - MEMORY, true) {
                    self.doubt(claim.order, paired, Doubt::OtherName);
                } else {
                    self.shares.waiting.insert(claim.order);
                }
            }
        }
    }

    /// A payment with no candidate goes to the newest order made before it, or to none.
    fn give_late_payments(&mut self) {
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
            match takers[..] {
                [order] if self.shares.waiting.contains(&order) => {}
                [order] if newest.len() == 1 => self.give(order, index, false),
                _ => takers.iter().for_each(|order| self.doubt(*order, index, Doubt::Shared)),
            }
        }
    }

    /// Somebody who resolves an order as paid has accepted the payment that it was flagged for.
    fn give_what_a_person_accepted(&mut self) {
        let accepted =
            |order: &Order| order.resolved && matches!(order.state, OrderState::Paid { .. });
        for (index, order) in Vec::from_iter(self.unpaid().filter(|(_, order)| accepted(order))) {
            let near = Span { from: order.earliest(), to: order.left_at.unwrap_or(order.start()) };
            let spare = self.pool.iter().copied();
            let mut near = spare.filter(|spare| near.contains(self.facts.payments[*spare].at));
            if let (Some(only), None) = (near.next(), near.next()) {
                self.give(index, only, true);
            }
        }
    }

    fn give(&mut self, order: usize, payment: usize, firm: bool) {
        self.pool.remove(&payment);
        self.shares.given.insert(order, (payment, firm));
    }

    fn doubt(&mut self, order: usize, payment: usize, doubt: Doubt) {
        self.shares.doubted.entry(order).or_insert((payment, doubt));
    }

    /// Whether the list has been read over the windows of all that are concerned, and looked at
    /// since the last that we heard of any of them.
    fn is_read_over<'b>(
        &mut self,
        blocked: impl IntoIterator<Item = &'b Blocked>,
        wanted: bool,
    ) -> bool {
        let Facts { orders, payments, read, .. } = self.facts;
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
        self.is_read_from(from, wanted) && latest <= read.map(|read| read.looked_at)
    }

    fn is_read_from(&mut self, from: Time, wanted: bool) -> bool {
        let from = from.max(self.facts.now - MEMORY);
        let Some(read) = self.facts.read else { return false };
        if wanted && from < read.whole.from {
            self.shares.unread_from = Some(self.shares.unread_from.map_or(from, |at| at.min(from)));
        }
        read.whole.from <= from
    }
}

impl Blocked {
    fn claims(&self) -> impl Iterator<Item = Claim> {
        self.pairs.iter().map(|(_, holder)| *holder).chain([self.claim])
    }
}

fn bears(payment: &Payment, order: &Order) -> bool {
    payment.name == order.name
}

/// The newest of the orders made before `at`: several, if they were made at the same moment.
pub fn newest_before(orders: &[Order], at: Time) -> std::ops::Range<usize> {
    let end = orders.partition_point(|order| order.created_at <= at);
    let newest = orders[..end].last().map(|order| order.created_at);
    orders[..end].partition_point(|order| Some(order.created_at) < newest)..end
}

fn takes_late(kind: Kind, order: &Order, payment: &Payment) -> bool {
    let since_the_ruling = order.state != OrderState::RuledOut || order.left_at < Some(payment.at);
    let in_time =
        order.end().is_some_and(|end| kind == Kind::PaymentLink || payment.at < end + LATE);
    order.fits(&payment.figures) && since_the_ruling && in_time
}

/// How far the window of an order marked paid would run, if its row were as wrong as it shows.
fn furthest_reach(kind: Kind, order: &Order) -> Span {
    let mut span = order.window();
    let Some(marked_by) = order.left_at.map(|at| at + SKEW) else { return span };
    if order.created_at > marked_by {
        span.from = order.earliest();
    }
    if order.state == (OrderState::Paid { seen: true }) {
        span.to = if kind == Kind::PaymentLink { marked_by } else { marked_by.min(span.to + LATE) };
    }
    span
}
