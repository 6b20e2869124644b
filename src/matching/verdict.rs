//! The decision on one number, put together.

use std::collections::HashSet;

use super::{
    expiry::{Unpaid, Verdict},
    facts::{Facts, OrderId, OrderState},
    ownership::share_out,
};
use crate::model::{Time, entry::PaymentId, span::Span, transaction::TransactionId};

#[derive(Debug, Default, PartialEq)]
pub struct Outcome {
    /// To be stored for good.
    pub owners: Vec<Ownership>,
    /// For each of our rows that owned no payment.
    pub verdicts: Vec<(TransactionId, Verdict)>,
    /// Payments just given to orders that ended unpaid, and that have no row of ours to flag.
    pub for_closed_orders: Vec<PaymentId>,
    /// Payments that are nobody's, and that no flag stands for.
    pub unmatched: Vec<PaymentId>,
    /// Payments that are nobody's because they came before any order.
    pub before_any_order: Vec<PaymentId>,
    /// How far back the list must be read before the rest can be decided.
    pub unread_from: Option<Time>,
    /// The rest can be decided after the head's next thorough round.
    pub awaits_head: bool,
    /// The entries that are worth reading again, because they may yet turn paid.
    pub unfinished: Option<Span>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ownership {
    pub order: OrderId,
    pub payment: PaymentId,
    /// Whether another order whose window holds the payment may expire: we saw the owner being
    /// marked paid, or the VA bears its name.
    pub firm: bool,
    /// The order is paid, but perhaps by a like payment that went to another.
    pub interchangeable: bool,
}

/// The outcome does not depend on the order in which the facts are listed.
pub fn weigh(facts: Facts) -> Outcome {
    let facts = facts.sorted();
    let shares = share_out(&facts);
    let interchangeable = shares.interchangeable(&facts);
    let id_of = |payment: usize| facts.payments[payment].id;

    let (mut outcome, mut unpaid) = (Outcome::default(), Unpaid::new(&facts, &shares));
    for (index, order) in facts.orders.iter().enumerate().filter(|(_, order)| !order.owns_payment) {
        // Its payment is kept for it, but can be stored only together with its status.
        if order.state == OrderState::Undiscovered {
            continue;
        }
        let given = shares.given.get(&index).map(|(payment, firm)| (id_of(*payment), *firm));
        if let Some((payment, firm)) = given {
            let interchangeable = interchangeable.contains(&index);
            outcome.owners.push(Ownership { order: order.id, payment, firm, interchangeable });
        }
        let OrderId::Ours(id) = order.id else {
            let ended_unpaid = matches!(order.state, OrderState::Open | OrderState::Closed);
            outcome
                .for_closed_orders
                .extend(given.filter(|_| ended_unpaid).map(|(payment, _)| payment));
            continue;
        };
        let unpaid_for_now = !matches!(order.state, OrderState::Paid { .. } | OrderState::RuledOut);
        let verdict = match (given, shares.doubted.get(&index).filter(|_| unpaid_for_now)) {
            (Some((payment, _)), _) => Verdict::Paid(payment),
            (None, Some((payment, doubt))) => Verdict::Doubted(id_of(*payment), *doubt),
            (None, None) if shares.waiting.contains(&index) => Verdict::Waiting,
            (None, None) => match shares.deferred.get(&index) {
                Some(until) => Verdict::Unpaid { until: Some(*until) },
                None => unpaid.verdict(index),
            },
        };
        outcome.verdicts.push((id, verdict));
    }

    let flagged: HashSet<_> =
        outcome.verdicts.iter().filter_map(|(_, verdict)| verdict.doubt_about()).collect();
    let first_order = facts.orders.first().map(|order| order.start());
    for payment in shares.ownerless.iter().map(|ownerless| &facts.payments[*ownerless]) {
        if first_order.is_none_or(|start| payment.at < start) {
            outcome.before_any_order.push(payment.id);
        } else if !flagged.contains(&payment.id) {
            outcome.unmatched.push(payment.id);
        }
    }
    outcome.unread_from = shares.unread_from.into_iter().chain(unpaid.unread_from).min();
    outcome.awaits_head = shares.awaits_head || unpaid.awaits_head;
    outcome.unfinished = unpaid.unfinished;
    outcome
}
