//! The orders and payments on one VA number or link. Matching says whose each payment is, as it
//! does for the daemon. Where it cannot, the totals need a guess, and the other candidates are named.

use std::{
    collections::{BTreeMap, HashMap},
    time::Duration,
};

use super::{
    links::Links,
    records::{BooksState, OrderRecord, PaymentRecord},
};
use crate::{
    matching::{
        Claim, Facts, ListCoverage, NameFirstSeen, Order, OrderId, Owner, Pairing, Payment, owners,
    },
    model::{Time, kind::Kind, margins::LATE, span::Span},
};

const ALWAYS: Span = Span { from: Time::MIN_UTC, to: Time::MAX_UTC };
/// How long before its row is made a bill may have been paid.
const PAID_AHEAD: Duration = Duration::from_secs(35 * 24 * 3600);
/// A finding names no more rivals than this, the newest first.
const MOST_RIVALS: usize = 100;

struct Number<'a> {
    kind: Kind,
    records: &'a [OrderRecord],
    entries: &'a [PaymentRecord],
    /// The same, as matching takes them.
    orders: Vec<Order>,
    payments: Vec<Payment>,
    links: &'a mut Links,
}

/// `records` and `entries` are oldest first.
pub(super) fn link(
    kind: Kind,
    records: &[OrderRecord],
    entries: &[PaymentRecord],
    links: &mut Links,
    now: Time,
) {
    keep_stored_owners(records, entries, links);
    let orders =
        records.iter().enumerate().map(|(index, it)| it.for_matching(index, !links.is_free(index)));
    let payments = entries.iter().enumerate().map(|(index, it)| it.for_matching(index));
    let mut number = Number {
        kind,
        records,
        entries,
        orders: orders.collect(),
        payments: payments.collect(),
        links,
    };
    let mut ambiguous = number.take_owners(now);
    ambiguous.retain(|_, among| !among.iter().any(|order| number.is_booked(*order)));
    number.share_among_the_paid(&ambiguous);
    for (entry, among) in ambiguous {
        number.guess(entry, among);
    }
    number.place_the_rest();
    number.name_rivals_of_the_paid();
}

fn keep_stored_owners(records: &[OrderRecord], entries: &[PaymentRecord], links: &mut Links) {
    let (mut ours, mut theirs) = (HashMap::new(), HashMap::new());
    for (index, OrderRecord { key, state, .. }) in records.iter().enumerate() {
        // Staff may have moved the payment to another order since.
        if matches!(state, BooksState::Closed | BooksState::Expired | BooksState::Superseded) {
            continue;
        }
        ours.extend(key.transaction_id.map(|id| (id, index)));
        theirs.extend(key.merchant_row().map(|row| (row, index)));
    }
    for (entry, PaymentRecord { owner, .. }) in entries.iter().enumerate() {
        let by_row = owner.merchant_row().and_then(|row| theirs.get(&row));
        let order = owner.transaction_id.and_then(|id| ours.get(&id)).or(by_row);
        if let Some(&order) = order.filter(|order| links.is_free(**order)) {
            links.link(order, entry);
        }
    }
}

fn index_of(id: OrderId) -> usize {
    match id {
        OrderId::Theirs(index) => index as usize,
        OrderId::Ours(id) => id.0 as usize,
    }
}

impl Number<'_> {
    fn is_booked(&self, order: usize) -> bool {
        self.records[order].state == BooksState::Paid
    }

    fn payment_of(&self, order: usize) -> Option<usize> {
        self.links.entries_of[order].first().copied().filter(|entry| self.entries[*entry].is_paid())
    }

    fn free_payments(&self) -> impl Iterator<Item = usize> {
        (0..self.entries.len())
            .filter(|it| !self.links.is_taken[*it] && self.entries[*it].is_paid())
    }

    /// Where a payment can lie and still be this order's: a row may be made after its payment, or
    /// dated in the wrong zone, and a payer may be late.
    fn near(&self, order: usize) -> Span {
        let (record, order) = (&self.records[order], &self.orders[order]);
        let late =
            if self.kind.reuses_reference() { record.window_and(LATE).to } else { Time::MAX_UTC };
        let to = match (order.is_marked_paid(), order.expires_at) {
            (true, None) if self.kind.reuses_reference() => order.reach().to,
            (true, _) => order.reach().to.max(late),
            (false, _) => late,
        };
        Span { from: order.earliest(), to }
    }

    fn claim(&self, order: usize, span: Span) -> Claim {
        Claim::new(order, &self.orders[order], span)
    }

    /// Links what matching is certain of, and returns the payments that it finds ambiguous. Which
    /// paid order has which payment is left open.
    fn take_owners(&mut self, now: Time) -> BTreeMap<usize, Vec<usize>> {
        let unowned = self.payments.iter().zip(&self.links.is_taken);
        let unowned = unowned.filter(|(payment, is_taken)| !**is_taken && payment.was_paid());
        let facts = Facts {
            kind: self.kind,
            orders: self.orders.clone(),
            payments: unowned.map(|(payment, _)| payment.clone()).collect(),
            owned: Vec::new(),
            names: self.names(),
            // `wants` has the run read what a conclusion rests on.
            read: Some(ListCoverage { whole: ALWAYS, looked_at: ALWAYS.to }),
            now,
        };
        let mut ambiguous = BTreeMap::new();
        for (payment, owner) in owners(facts) {
            let entry = payment.0 as usize;
            match owner {
                Owner::Certain(order)
                    if self.is_booked(index_of(order)) && self.entries[entry].is_paid() => {}
                Owner::Certain(order) => self.links.link(index_of(order), entry),
                Owner::Among(among) => {
                    _ = ambiguous.insert(entry, among.into_iter().map(index_of).collect())
                }
                Owner::Nobody => {}
            }
        }
        ambiguous
    }

    fn names(&self) -> HashMap<Box<str>, NameFirstSeen> {
        let mut names = HashMap::<_, NameFirstSeen>::new();
        for payment in self.payments.iter().filter(|payment| payment.was_paid()) {
            if let Some(name) = &payment.name {
                names.entry(name.clone()).or_default().by_a_payment.get_or_insert(payment.at);
            }
        }
        for order in &self.orders {
            if let Some(first) = order.name.as_ref().and_then(|name| names.get_mut(name)) {
                first.by_an_order.get_or_insert(order.created_at);
            }
        }
        names
    }

    /// The books are right if the paid orders can have a payment each, whichever way. So they share
    /// all that no other order has or disputes. A payment is likeliest for the newest order before it.
    fn share_among_the_paid(&mut self, disputed: &BTreeMap<usize, Vec<usize>>) {
        let paid = (0..self.orders.len()).rev().filter(|order| self.is_booked(*order));
        let paid = Vec::from_iter(
            paid.filter(|order| self.links.is_free(*order) || self.payment_of(*order).is_some()),
        );
        let free =
            Vec::from_iter(self.free_payments().filter(|entry| !disputed.contains_key(entry)));
        let short = paid.iter().filter(|order| self.links.is_free(**order));
        let in_window =
            Vec::from_iter(short.map(|order| self.claim(*order, self.orders[*order].window())));
        let mut likeliest = Pairing::new(&self.payments, free.iter().copied());
        likeliest.add_all(&in_window);
        let stored = Vec::from_iter(
            paid.iter().filter_map(|order| Some((*order, self.payment_of(*order)?))),
        );
        let mut held = HashMap::<_, _>::from_iter(
            likeliest.holders().map(|(entry, claim)| (claim.order, entry)),
        );
        held.extend(stored.iter().copied());

        let near = Vec::from_iter(paid.iter().map(|order| self.claim(*order, self.near(*order))));
        let pool = free.into_iter().chain(stored.iter().map(|(_, entry)| *entry));
        let mut pairing = Pairing::new(&self.payments, pool);
        let (holders, short): (Vec<_>, Vec<_>) =
            near.iter().partition(|claim| held.contains_key(&claim.order));
        holders.into_iter().for_each(|claim| pairing.give(claim, held[&claim.order]));
        pairing.add_all(short);
        stored.iter().for_each(|(order, _)| self.links.entries_of[*order].clear());
        pairing.holders().for_each(|(entry, claim)| self.links.link(claim.order, entry));
    }

    /// An order that may be paid already explains the payment. Otherwise the newest is likeliest.
    fn guess(&mut self, entry: usize, among: Vec<usize>) {
        let free = among.iter().copied().filter(|order| self.links.is_free(*order));
        let best = free.max_by_key(|order| {
            let state = self.records[*order].state;
            (state == BooksState::Unknown, state == BooksState::Open, *order)
        });
        if let Some(best) = best {
            self.links.link(best, entry);
            let others = among.into_iter().rev().filter(|order| *order != best);
            self.links.rivals_of_entry.insert(entry, others.take(MOST_RIVALS).collect());
        }
    }

    /// Payments that are nobody's by the rules: for another amount, an order's second, or strays.
    fn place_the_rest(&mut self) {
        let rest = Vec::from_iter(self.free_payments());
        let short = (0..self.orders.len())
            .rev()
            .filter(|it| self.is_booked(*it) && self.links.is_free(*it));
        let any_amount =
            Vec::from_iter(short.map(|it| Claim { amount: None, ..self.claim(it, self.near(it)) }));
        let mut pairing = Pairing::new(&self.payments, rest.iter().copied());
        pairing.add_all(&any_amount);
        let differing = HashMap::<_, _>::from_iter(
            pairing.holders().map(|(entry, claim)| (entry, claim.order)),
        );
        differing.iter().for_each(|(entry, order)| self.links.link(*order, *entry));

        for entry in rest {
            let Payment { at, figures, .. } = self.payments[entry];
            let holds = |order: usize| self.records[order].window().contains(at);
            let fits =
                |order: usize| self.near(order).contains(at) && self.orders[order].fits(&figures);
            let newest = self.orders.partition_point(|order| order.start() <= at).saturating_sub(1);
            let newest = Some(newest).filter(|it| *it < self.orders.len()).filter(|it| {
                (holds(*it) || fits(*it))
                    && (self.links.is_free(*it) || self.payment_of(*it).is_some())
            });
            let chosen = differing.get(&entry).copied().or(newest);
            let is_exact = chosen.is_some_and(fits);
            let is_rival = |order: &usize| match self.payment_of(*order) {
                None => fits(*order) || holds(*order) && !is_exact,
                Some(_) => fits(*order) && holds(*order),
            };
            let rivals =
                (0..self.orders.len()).rev().filter(|it| Some(*it) != chosen).filter(is_rival);
            let rivals = rivals.take(MOST_RIVALS).collect();
            self.links.rivals_of_entry.insert(entry, rivals);
            if let Some(order) = chosen.filter(|_| !self.links.is_taken[entry]) {
                self.links.link(order, entry);
            }
        }
    }

    /// A paid order with no payment may have had one that another order holds. It may also have been
    /// paid ahead, or together with another, if the number has money to spare.
    fn name_rivals_of_the_paid(&mut self) {
        let is_short = |order: &usize| self.is_booked(*order) && self.payment_of(*order).is_none();
        let short = Vec::from_iter((0..self.orders.len()).filter(is_short));
        if short.is_empty() {
            return;
        }
        // Each payment with its order, and whether it is just what that order needs.
        let mut payments = Vec::from_iter(self.free_payments().map(|entry| (entry, None, false)));
        for (order, its) in self.links.entries_of.iter().enumerate() {
            let its = its.iter().enumerate().filter(|(_, entry)| self.entries[**entry].is_paid());
            payments.extend(its.map(|(place, entry)| {
                (
                    *entry,
                    Some(order),
                    place == 0 && self.orders[order].fits(&self.payments[*entry].figures),
                )
            }));
        }
        for order in short {
            let claim = self.claim(order, self.near(order));
            let ahead = Span { from: claim.span.from - PAID_AHEAD, ..claim.span };
            let related = payments.iter().rev().filter(|(entry, _, is_needed)| match is_needed {
                true => claim.reaches(&self.payments[*entry]),
                false => ahead.contains(self.payments[*entry].at),
            });
            for (entry, holder, _) in Vec::from_iter(related.take(MOST_RIVALS).copied()) {
                self.links.rivals_of_order.entry(order).or_default().push(holder.unwrap_or(order));
                let rivals = self.links.rivals_of_entry.entry(entry).or_default();
                if rivals.len() < MOST_RIVALS {
                    rivals.push(order);
                }
            }
        }
    }
}
