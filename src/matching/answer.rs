//! What matching says to one row, in the terms that `decide` takes.

use super::expiry::Verdict;
use crate::model::{
    Time,
    answer::{Answer, Record},
    doubt::Doubt,
    entry::{Entry, PaymentId},
    margins::SKEW,
    source_link::MappedStatus,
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

/// A payment that is stored as an order's.
pub struct OwnPayment<'a> {
    pub entry: &'a Entry,
    /// See [`super::Ownership`].
    pub interchangeable: bool,
    /// Another row of ours had it for the same order, or the order has moved to another account.
    pub had_before: bool,
}

impl OwnPayment<'_> {
    /// `None` if the row has since been edited to name another number.
    pub fn answer_to(&self, row: &Transaction) -> Option<Answer> {
        let record = self.entry.record.clone();
        (row.terms.number() == self.entry.reference).then(|| match self.doubt(row) {
            Some(doubt) => Answer::Ambiguous(record, doubt),
            None => Answer::Record(record),
        })
    }

    fn doubt(&self, row: &Transaction) -> Option<Doubt> {
        let Entry { made_at, record, .. } = self.entry;
        if !row.status.is_final() {
            // A row that is used again for a new order must not be paid by the old one's payment.
            let too_early = made_at.is_some_and(|at| at + SKEW < row.created_at);
            return self
                .had_before
                .then_some(Doubt::UsedBefore)
                .or(too_early.then_some(Doubt::TooEarly));
        }
        // A row that another hand marked paid is not written, and its own word is compared instead.
        let meaning = row.source_link.as_ref().and_then(|source_link| source_link.meaning);
        let ours_to_write =
            !matches!(meaning, Some(MappedStatus::Success | MappedStatus::Refunded));
        let newly_refunded =
            (row.status, record.status) == (Status::Success, Some(Status::Refunded));
        (newly_refunded && self.interchangeable && ours_to_write).then_some(Doubt::WhoseRefund)
    }
}
