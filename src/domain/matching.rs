//! Which payment paid which order, among those that share a VA number or a link.

use std::{collections::HashMap, time::Duration};

use serde::{Deserialize, Serialize};
use strum::IntoStaticStr;

use super::{
    Time,
    answer::{AmountCheck, Answer, Record, Report},
    kind::Kind,
    status::Status,
    transaction::{Polling, Revision, Terms, Transaction, TransactionId},
};

/// How far the merchant's clock and Singapay's may differ.
pub const SKEW: Duration = Duration::from_secs(60);
/// How much older an order on the same VA may be and still have its payment looked for.
pub const RIVALS_REACH: Duration = Duration::from_secs(24 * 3600);
/// How long after its expiry a link waits for an attempt that is still open. Customers abandon
/// attempts; a bank's notice on a VA is waited for without limit.
const OPEN_ATTEMPT_GRACE: Duration = Duration::from_secs(3600);

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct EntryId(pub String);

/// One entry of a list: a payment, or an attempt at one.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Entry {
    pub id: EntryId,
    /// The VA number, or the merchant's reference for the link.
    pub reference: String,
    pub merchant_reference: Option<String>,
    pub made_at: Option<Time>,
    pub record: Record,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Finality {
    Paid,
    Unfinished,
    /// It failed or expired, and says nothing about the order.
    Void,
}

impl Entry {
    pub fn finality(&self) -> Finality {
        match self.record.status {
            Some(Status::Success | Status::Refunded) => Finality::Paid,
            Some(Status::Pending) | None => Finality::Unfinished,
            Some(Status::Failed | Status::Cancelled | Status::Expired) => Finality::Void,
        }
    }

    fn may_be_for(&self, order: &Transaction) -> bool {
        let named_otherwise = self.names(order) == Some(false);
        let too_early = self.made_at.is_some_and(|at| at + SKEW < order.created_at);
        // An order that somebody marked paid was paid by then, not by something later.
        let too_late = order.status.moved_money()
            && self.made_at.zip(order.settled_at).is_some_and(|(at, settled)| at > settled + SKEW);
        !(named_otherwise
            || too_early
            || too_late
            || order.status == Status::Refunded && self.record.status != Some(Status::Refunded))
    }

    /// `None` unless both sides have a merchant reference.
    fn names(&self, order: &Transaction) -> Option<bool> {
        let ours = order.terms.merchant_reference.as_ref().filter(|ours| !ours.is_empty())?;
        Some(self.merchant_reference.as_ref()? == ours)
    }
}

/// A stored entry, with the order that it paid once that is known.
#[derive(Clone, Debug, PartialEq)]
pub struct Payment {
    pub entry: Entry,
    pub order: Option<TransactionId>,
    /// It is new or has changed since it was last compared with the orders.
    pub fresh: bool,
}

/// How strong an order's claim to a payment is, weakest first.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Claim {
    Closed,
    PastExpiry,
    Open,
    /// The merchant's webhook handler has marked it paid, so one payment is its own already.
    MarkedPaid,
}

/// `read_from`: how far back the list has been read.
fn claim(order: &Transaction, entry: &Entry, read_from: Time) -> Claim {
    let past_expiry =
        entry.made_at.zip(order.terms.expires_at).is_some_and(|(at, expiry)| at > expiry + SKEW);
    // Otherwise its own payment may be one that we have not read, or one of another amount.
    let vouched = order.settled_at.is_some()
        && read_from <= order.created_at
        && order
            .report
            .singapay_id
            .as_ref()
            .is_none_or(|id| Some(id) == entry.record.report.singapay_id.as_ref());
    match order.status {
        Status::Success | Status::Refunded if vouched => Claim::MarkedPaid,
        Status::Success | Status::Refunded => Claim::Open,
        Status::Pending if past_expiry => Claim::PastExpiry,
        Status::Pending => Claim::Open,
        Status::Failed | Status::Cancelled | Status::Expired => Claim::Closed,
    }
}

fn is_marked_paid(order: &Transaction) -> bool {
    matches!(order.status, Status::Success | Status::Refunded)
}

/// An order in the merchant's table that was paid before we ever saw it. It has no row with us,
/// but its claim to a payment counts. We do not know when it was paid.
pub fn untracked_order(index: u16, terms: Terms, created_at: Time) -> Transaction {
    Transaction {
        id: TransactionId(-1 - i64::from(index)),
        revision: Revision(0),
        terms,
        created_at,
        status: Status::Success,
        review: None,
        settled_at: None,
        verdict: None,
        report: Report::default(),
        polling: Polling::default(),
        link: None,
    }
}

/// Gives each payment to at most one order, and returns what the payments say about each order.
/// Orders that no payment concerns are left out.
pub fn match_payments(
    orders: &[Transaction],
    payments: &mut [Payment],
    read_from: Time,
) -> HashMap<TransactionId, Answer> {
    payments.sort_by_key(|payment| payment.entry.made_at);
    let mut paid: HashMap<_, _> = payments
        .iter()
        .filter_map(|payment| Some((payment.order?, Answer::Record(payment.entry.record.clone()))))
        .collect();
    let mut doubts = HashMap::new();

    // Payments that fit go first, so that a stray amount never holds up a right one.
    for exact in [true, false] {
        let loose = payments
            .iter_mut()
            .filter(|p| p.order.is_none() && p.entry.finality() == Finality::Paid);
        for Payment { entry, order: paid_for, .. } in loose {
            let unpaid = orders.iter().filter(|order| !paid.contains_key(&order.id));
            let best = best_claims(unpaid, entry, read_from);
            let fits = |order: &Transaction| {
                entry.record.check_amount(order.terms.amount) == AmountCheck::Fits
            };
            if best.first().is_none_or(|order| fits(order) != exact) {
                continue;
            }
            let record = entry.record.clone();
            // Among orders that are all marked paid, any pairing will do.
            let clear = best.iter().all(|order| is_marked_paid(order))
                || best.len() == 1 && is_datable(entry, best[0]);
            match best[..] {
                [order, ..] if exact && clear => {
                    *paid_for = Some(order.id);
                    paid.insert(order.id, Answer::Record(record));
                }
                _ if exact => {
                    let open = best.iter().filter(|order| !is_marked_paid(order));
                    doubts.extend(open.map(|order| (order.id, Answer::Ambiguous(record.clone()))));
                }
                // A wrong amount that was refunded is over, and was never this order's payment.
                _ if record.status == Some(Status::Refunded) => {}
                _ => {
                    for order in best {
                        doubts.entry(order.id).or_insert_with(|| Answer::Record(record.clone()));
                    }
                }
            }
        }
    }
    doubts.extend(paid);
    doubts
}

/// The orders with the strongest claim to `entry`, oldest first.
fn best_claims<'a>(
    orders: impl Iterator<Item = &'a Transaction>,
    entry: &Entry,
    read_from: Time,
) -> Vec<&'a Transaction> {
    let strength = |order: &Transaction| {
        let fits = entry.record.check_amount(order.terms.amount) == AmountCheck::Fits;
        (entry.names(order).is_some(), fits, claim(order, entry, read_from))
    };
    let mut orders: Vec<_> = orders.filter(|order| entry.may_be_for(order)).collect();
    let best = orders.iter().map(|order| strength(order)).max();
    orders.retain(|order| Some(strength(order)) == best);
    orders.sort_by_key(|order| order.settled_at);
    orders
}

/// A payment with no readable time may be older than the order, unless it names the order.
fn is_datable(entry: &Entry, order: &Transaction) -> bool {
    entry.made_at.is_some() || entry.names(order).is_some() || order.terms.kind == Kind::PaymentLink
}

/// The answer for an order that no payment concerns, from a scan that began at `as_of`.
/// `complete` says that the scan read everything back to the order's creation.
pub fn without_payment(
    order: &Transaction,
    payments: &[Payment],
    as_of: Time,
    complete: bool,
) -> Answer {
    let mut unfinished = payments
        .iter()
        .map(|payment| &payment.entry)
        .filter(|entry| entry.finality() == Finality::Unfinished && entry.may_be_for(order));
    if let Some(unknown) = unfinished.clone().find(|entry| entry.record.status.is_none()) {
        return Answer::Record(unknown.record.clone());
    }
    let lapsed = order.terms.expires_at.is_some_and(|expiry| match unfinished.next() {
        None => expiry < as_of,
        Some(_) => order.terms.kind == Kind::PaymentLink && expiry + OPEN_ATTEMPT_GRACE < as_of,
    });
    if complete && lapsed && !order.status.is_final() {
        Answer::Lapsed { as_of }
    } else {
        Answer::Unpaid { as_of }
    }
}

#[cfg(test)]
mod tests;
