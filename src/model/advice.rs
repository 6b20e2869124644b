//! What a person should do about a flag.

use super::{
    problem::ErrorCode, source_link::SourceState, status::Review, transaction::Transaction,
};

impl Transaction {
    /// What its flag means and what to do about it, for logs and `show`.
    pub fn advice(&self) -> Option<&'static str> {
        Some(match self.review? {
            Review::NotFound => {
                "Singapay has no record of it; check the reference and the account. This does not \
                 prove that a payout was not sent: ask Singapay before you send it again"
            }
            Review::Overdue => "it is still not final; ask Singapay, and do not pay it again",
            Review::UnknownStatus => "Singapay gave a status that is not known; ask what it means",
            Review::AmountMismatch => {
                "it was paid, but not the expected amount in IDR; compare the two, then `resolve`"
            }
            Review::AmountMissing => {
                "Singapay says success but gave no amount; check the dashboard, then `resolve`"
            }
            Review::ReferenceMismatch => {
                "the reply was about another transaction; check the reference, then `recheck`"
            }
            Review::Invalid => "it cannot be asked about; correct the row",
            Review::Conflict => self.conflict_advice(),
            Review::WriteFailed => "your table or your handler has not taken it; see last_error",
            Review::UnmappedStatus => {
                "the settings have no way to tell your app of this status; see last_error, and \
                 give it a [source.write] block that fits"
            }
        })
    }

    fn conflict_advice(&self) -> &'static str {
        let state = self.source_link.as_ref().map(|link| link.state);
        match (self.polling.error_code(), state) {
            (Some(ErrorCode::PaymentInDoubt), _) => {
                "Singapay has a record that may be this order's or another's; ask the payer, or \
                 compare the orders on this reference, then `resolve` each one"
            }
            (Some(ErrorCode::WriteHeld), _) => {
                "the write is held, because the same money may be on another order or attempt; \
                 see last_error, find out where it belongs, then `resolve`"
            }
            _ if !self.is_confirmed() => {
                "Singapay no longer gives this status, or never did; check the dashboard, then \
                 `resolve` with the status that is true"
            }
            (_, Some(SourceState::Detached)) => {
                "this earlier attempt moved money, and its order has gone on to another; see \
                 whether the order was paid twice, then `resolve`"
            }
            (_, Some(SourceState::Left)) => {
                "your row says otherwise than Singapay, and your app or staff set it; correct \
                 your row, or `resolve` to keep it"
            }
            _ => {
                "your row was edited, or put back to pending, after it was settled; it is not \
                 booked again; correct your row, or `resolve`"
            }
        }
    }
}
