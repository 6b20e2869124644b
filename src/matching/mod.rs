//! Which payment paid which order, among those that share a VA number or a link.
//!
//! [`weigh`] is the whole decision: one pure function of one number's orders and payments.
//! [`owners`] tells the audit the same result. `docs/invoices.md` gives the rules in words, with examples.

mod answer;
mod expiry;
mod facts;
mod owners;
mod ownership;
mod pairing;
mod rivals;
mod verdict;

pub use self::{
    answer::OwnPayment,
    expiry::Verdict,
    facts::{
        Facts, ListCoverage, NameFirstSeen, Order, OrderId, OrderState, OwnedPayment, Payment,
        PaymentState,
    },
    owners::{Owner, owners},
    pairing::{Claim, Pairing},
    rivals::{Booking, rival_for},
    verdict::{Outcome, Ownership, weigh},
};

#[cfg(test)]
mod tests;
