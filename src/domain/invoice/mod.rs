//! Which payment paid which order, among those that share a VA number or a link.
//!
//! [`weigh`] is the whole decision: one pure function of one number's orders and payments.
//! `docs/invoices.md` gives its rules in words, with examples.

mod answer;
mod doubt;
mod entry;
mod expiry;
mod facts;
mod margins;
mod ownership;
mod pairing;
mod rivals;
mod verdict;

pub use self::{
    answer::OwnPayment,
    doubt::Doubt,
    entry::{Entry, EntryId, Number, WHITE_SPACE},
    expiry::Verdict,
    facts::{
        Facts, ListCoverage, NameFirstSeen, Order, OrderId, OrderState, OwnedPayment, Payment,
        PaymentId, PaymentState,
    },
    margins::{LATE, SKEW, UNDATED_ATTEMPT, WRONG_ZONE},
    rivals::{Booking, rival_for},
    verdict::{Outcome, Ownership, weigh},
};

#[cfg(test)]
mod model;
#[cfg(test)]
mod tests;
