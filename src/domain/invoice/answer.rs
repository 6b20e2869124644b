//! What matching says to one row, in the terms that `decide` takes.

use std::collections::HashMap;

use super::{SKEW, entry::Entry, expiry::Verdict, facts::PaymentId, ownership::Doubt};
use crate::domain::{Time, answer::Answer, transaction::Transaction};

impl Verdict {
    /// The entry that its flag rests on.
    pub fn doubt_about(self) -> Option<PaymentId> {
        match self {
            Self::Doubted(payment, _) | Self::Questioned(payment) => Some(payment),
            Self::Paid(_) | Self::Lapsed | Self::Unpaid { .. } | Self::Waiting => None,
        }
    }

    /// `None` for `Paid`: a row hears of its payment only once that is stored as its own.
    pub fn answer(self, entries: &HashMap<PaymentId, Entry>, as_of: Time) -> Option<Answer> {
        let record = |payment| entries.get(&payment).map(|entry| entry.record.clone());
        Some(match self {
            Self::Paid(_) => return None,
            Self::Doubted(payment, doubt) => Answer::Ambiguous(record(payment)?, doubt),
            Self::Questioned(payment) => Answer::Record(record(payment)?),
            Self::Lapsed => Answer::Lapsed { as_of },
            Self::Unpaid { until } => Answer::Unpaid { as_of, until },
            Self::Waiting => Answer::Unread,
        })
    }
}

/// `None` if the row has since been edited to name another number.
pub fn answer_from_own_payment(row: &Transaction, entry: &Entry) -> Option<Answer> {
    // A row that is used again for a new order must not be paid by the old order's payment.
    let too_early =
        !row.status.is_final() && entry.made_at.is_some_and(|at| at + SKEW < row.created_at);
    (row.terms.number() == entry.reference).then(|| match too_early {
        true => Answer::Ambiguous(entry.record.clone(), Doubt::TooEarly),
        false => Answer::Record(entry.record.clone()),
    })
}
