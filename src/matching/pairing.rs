//! Pairs as many claims as possible with one payment each: a maximum bipartite matching.
//!
//! A claim reaches every payment that fits it within a span of time. On a permanent VA that is
//! most pairs, so they are never listed: payments are kept in time order for each amount, and a
//! search looks at each of them once.

use std::collections::{BTreeSet, HashMap};

use super::facts::{Order, Payment};
use crate::model::{Time, money::Amount, span::Span};

/// An order's claim to one payment.
#[derive(Clone, Copy, Debug)]
pub struct Claim {
    /// An index into the caller's orders.
    pub order: usize,
    pub amount: Option<Amount>,
    pub span: Span,
    /// See `Order::takes_names_until`.
    pub names_until: Time,
}

/// A claim that can get no payment, and all that stands in its way: each of these payments is
/// needed by the order beside it, whichever way they are paired.
pub struct Blocked<'a> {
    pub claim: &'a Claim,
    /// The index of a payment, and the claim that holds it.
    pub pairs: Vec<(usize, &'a Claim)>,
}

/// Indexes of payments, in time order under each amount that they would pay.
#[derive(Default)]
pub struct PaymentsByAmount(HashMap<Option<Amount>, BTreeSet<u32>>);

pub struct Pairing<'a> {
    /// In time order.
    payments: &'a [Payment],
    /// One for each payment.
    holders: Vec<Option<&'a Claim>>,
    free: PaymentsByAmount,
    /// Payments that have a holder, less those that a blocked search has set aside.
    held: PaymentsByAmount,
}

/// One step of a search: `payment` would go to the claim that step `from` left without one.
struct Step {
    payment: usize,
    from: Option<usize>,
}

impl Claim {
    pub fn new(index: usize, order: &Order, span: Span) -> Self {
        Self { order: index, amount: order.amount, span, names_until: order.takes_names_until() }
    }

    pub fn reaches(&self, payment: &Payment) -> bool {
        self.span.contains(payment.at)
            && payment.figures.pay(self.amount)
            && !payment.is_named_for_an_order_after(self.names_until)
    }
}

impl<'a> Blocked<'a> {
    /// The claim, and those that stand in its way.
    pub fn claims(&self) -> impl Iterator<Item = &'a Claim> {
        self.pairs.iter().map(|(_, holder)| *holder).chain([self.claim])
    }
}

impl PaymentsByAmount {
    pub fn put(&mut self, payments: &[Payment], index: usize) {
        for amount in payments[index].figures.expectations_met() {
            self.0.entry(amount).or_default().insert(index as u32);
        }
    }

    fn remove(&mut self, payments: &[Payment], index: usize) {
        for amount in payments[index].figures.expectations_met() {
            self.0.entry(amount).or_default().remove(&(index as u32));
        }
    }

    /// The payments that `claim` reaches, earliest first.
    pub fn within(&self, payments: &[Payment], claim: &Claim) -> impl Iterator<Item = usize> {
        let first = payments.partition_point(|payment| payment.at < claim.span.from);
        let last = payments.partition_point(|payment| payment.at <= claim.span.to);
        let range = first as u32..last.max(first) as u32;
        let shelf = self.0.get(&claim.amount).map(|shelf| shelf.range(range));
        let names_until = claim.names_until;
        (shelf.into_iter().flatten().map(|index| *index as usize))
            .filter(move |index| !payments[*index].is_named_for_an_order_after(names_until))
    }
}

impl<'a> Pairing<'a> {
    /// Over those of `payments` whose indexes are in `pool`.
    pub fn new(payments: &'a [Payment], pool: impl IntoIterator<Item = usize>) -> Self {
        let mut free = PaymentsByAmount::default();
        pool.into_iter().for_each(|index| free.put(payments, index));
        let holders = vec![None; payments.len()];
        Self { payments, holders, free, held: PaymentsByAmount::default() }
    }

    /// Gives `claim` a payment, moving others to other payments if need be. No claim that holds
    /// one is left without.
    pub fn add(&mut self, claim: &'a Claim) -> Result<(), Blocked<'a>> {
        let path = self.search(claim)?;
        self.free.remove(self.payments, path[0]);
        self.held.put(self.payments, path[0]);
        for pair in path.windows(2) {
            self.holders[pair[0]] = self.holders[pair[1]];
        }
        self.holders[path[path.len() - 1]] = Some(claim);
        Ok(())
    }

    /// Gives `claim` this payment, which must be free. A later claim may move it.
    pub fn give(&mut self, claim: &'a Claim, payment: usize) {
        self.free.remove(self.payments, payment);
        self.held.put(self.payments, payment);
        self.holders[payment] = Some(claim);
    }

    /// Adds each of `claims` in turn, and returns those that get nothing.
    pub fn add_all(&mut self, claims: impl IntoIterator<Item = &'a Claim>) -> Vec<Blocked<'a>> {
        let short = Vec::from_iter(claims.into_iter().filter_map(|claim| self.add(claim).err()));
        for (payment, _) in short.iter().flat_map(|blocked| &blocked.pairs) {
            self.held.put(self.payments, *payment);
        }
        short
    }

    /// As `add`, but it moves nothing.
    pub fn could_add(&mut self, claim: &'a Claim) -> Result<(), Blocked<'a>> {
        self.search(claim).map(drop)
    }

    /// The pairs that no blocked search has set aside.
    pub fn pairs(&self) -> impl Iterator<Item = (usize, &'a Claim)> {
        let any_amount = self.held.0.get(&None).into_iter().flatten();
        any_amount.map(|index| (*index as usize, self.holder(*index as usize)))
    }

    /// Every payment that has a holder, in whatever currency.
    pub fn holders(&self) -> impl Iterator<Item = (usize, &'a Claim)> {
        self.holders.iter().enumerate().filter_map(|(payment, claim)| Some((payment, (*claim)?)))
    }

    /// The payments without a holder that `claim` reaches.
    pub fn free_within(&self, claim: &Claim) -> impl Iterator<Item = usize> {
        self.free.within(self.payments, claim)
    }

    fn holder(&self, payment: usize) -> &'a Claim {
        self.holders[payment].expect("only held payments are asked about")
    }

    /// Returns a free payment, and then the held ones that lead back from it to `claim`. The
    /// payments of a blocked search stay set aside: no later claim can get through them either.
    fn search(&mut self, claim: &'a Claim) -> Result<Vec<usize>, Blocked<'a>> {
        let mut steps: Vec<Step> = Vec::new();
        let mut at: Option<usize> = None;
        loop {
            let seeker = at.map_or(claim, |at| self.holder(steps[at].payment));
            let found = self.free_within(seeker).next();
            if let Some(found) = found {
                steps.iter().for_each(|step| self.held.put(self.payments, step.payment));
                let back = std::iter::successors(at, |at| steps[*at].from);
                return Ok([found].into_iter().chain(back.map(|at| steps[at].payment)).collect());
            }
            for payment in Vec::from_iter(self.held.within(self.payments, seeker)) {
                self.held.remove(self.payments, payment);
                steps.push(Step { payment, from: at });
            }
            at = Some(at.map_or(0, |at| at + 1)).filter(|next| *next < steps.len());
            if at.is_none() {
                let pairs = steps.iter().map(|step| (step.payment, self.holder(step.payment)));
                return Err(Blocked { claim, pairs: pairs.collect() });
            }
        }
    }
}
