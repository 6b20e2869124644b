//! What matching says to one row, in the terms that `decide` takes.

use super::{SKEW, doubt::Doubt, entry::Entry, expiry::Verdict, facts::PaymentId};
use crate::domain::{
    Time,
    answer::{Answer, Record},
    link::Standing,
    status::Status,
    transaction::Transaction,
};

impl Verdict {
    /// The entry that its flag rests on.
    pub fn doubt_about(self) -> Option<PaymentId> {
        match self {
            Self::Doubted(payment, _) | Self::Questioned(payment) => Some(payment),
            Self::Paid(_) | Self::Lapsed | Self::Unpaid { .. } | Self::Waiting => None,
        }
    }

    /// `None` for `Paid`: a row hears of its payment only once that is stored as its own.
    pub fn answer(
        self,
        record: impl Fn(PaymentId) -> Option<Record>,
        as_of: Time,
    ) -> Option<Answer> {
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

/// `None` if the row has since been edited to name another number. For `interchangeable`, see
/// [`super::Ownership`].
pub fn answer_from_own_payment(
    row: &Transaction,
    entry: &Entry,
    interchangeable: bool,
) -> Option<Answer> {
    // A row that is used again for a new order must not be paid by the old order's payment.
    let too_early =
        !row.status.is_final() && entry.made_at.is_some_and(|at| at + SKEW < row.created_at);
    // A row that another hand marked paid is not written, and its own word is compared instead.
    let ours_to_write = row
        .link
        .as_ref()
        .is_none_or(|link| !matches!(link.standing, Some(Standing::Success | Standing::Refunded)));
    let newly_refunded =
        (row.status, entry.record.status) == (Status::Success, Some(Status::Refunded));
    let record = entry.record.clone();
    if row.terms.number() != entry.reference {
        None
    } else if too_early {
        Some(Answer::Ambiguous(record, Doubt::TooEarly))
    } else if newly_refunded && interchangeable && ours_to_write {
        Some(Answer::Ambiguous(record, Doubt::WhoseRefund))
    } else {
        Some(Answer::Record(record))
    }
}
