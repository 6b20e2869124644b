//! Matching's result, told payment by payment. The daemon acts on the same result through `weigh`.

use std::collections::HashMap;

use super::{
    facts::{Facts, OrderId},
    ownership::share_out,
};
use crate::model::entry::PaymentId;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Owner {
    Certain(OrderId),
    /// It cannot be tied to one of these alone.
    Among(Vec<OrderId>),
    Nobody,
}

/// Whose each payment is, of those that were paid.
pub fn owners(facts: Facts) -> Vec<(PaymentId, Owner)> {
    let facts = facts.sorted();
    let shares = share_out(&facts);
    let given = shares.given.iter().map(|(order, (payment, _))| (*payment, *order));
    let given = HashMap::<_, _>::from_iter(given);
    let paid = facts.payments.iter().enumerate().filter(|(_, payment)| payment.was_paid());
    let owners = paid.map(|(index, payment)| {
        let candidates = facts.orders.iter().enumerate().filter(|(at, order)| {
            let is_doubted = shares.doubted.get(at).is_some_and(|(doubt, _)| *doubt == index);
            let is_unpaid = !order.owns_payment && !shares.given.contains_key(at);
            is_doubted || is_unpaid && order.holds(payment.at) && order.fits(&payment.figures)
        });
        let owner = match given.get(&index) {
            Some(order) => Owner::Certain(facts.orders[*order].id),
            None if shares.ownerless.contains(&index) => Owner::Nobody,
            None => Owner::Among(candidates.map(|(_, order)| order.id).collect()),
        };
        (payment.id, owner)
    });
    owners.collect()
}
