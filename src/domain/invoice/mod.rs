//! Which payment paid which order, among those that share a VA number or a link.
//!
//! [`weigh`] is the whole decision: one pure function of one number's orders and payments.
//! `docs/invoices.md` gives its rules in words, with examples.

mod answer;
mod doubt;
mod entry;
mod expiry;
mod facts;
mod ownership;
mod pairing;
mod verdict;

use std::time::Duration;

pub use self::{
    answer::OwnPayment,
    doubt::Doubt,
    entry::{Entry, EntryId, Number, WHITE_SPACE},
    expiry::Verdict,
    facts::{
        Facts, FirstBorne, Order, OrderId, OrderState, OwnedPayment, Payment, PaymentId,
        PaymentState, Read,
    },
    verdict::{Outcome, Ownership, weigh},
};

const HOUR: Duration = Duration::from_secs(3600);

/// How far the merchant's clock and Singapay's may differ.
pub const SKEW: Duration = Duration::from_secs(60);
/// How far a row's time can be out by being stored in the wrong zone: Indonesia reaches UTC+9.
pub const WRONG_ZONE: Duration = HOUR.saturating_mul(10);
/// How long after its window an order on a VA can still be given a late payment.
pub const LATE: Duration = HOUR.saturating_mul(7 * 24);
/// How long an attempt on a link counts as open when it names no end of its own.
pub const UNDATED_ATTEMPT: Duration = HOUR;

#[cfg(test)]
mod model;
#[cfg(test)]
mod tests;
