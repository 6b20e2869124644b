//! Which rows a person's decision must leave alone when it is made for many at once. Nobody has
//! looked at each of them, so it may not go against what Singapay has said, or has yet to say.

use crate::model::{
    problem::ErrorCode,
    status::{Review, Status},
    transaction::Transaction,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display)]
pub enum Spared {
    #[strum(to_string = "money may have moved; select it with --review {0}")]
    MayBePaid(Review),
    #[strum(to_string = "Singapay says {0}; to overrule that, resolve it by itself")]
    Contradicted(Status),
    #[strum(to_string = "Singapay has not ended this payout; to end it, resolve it by itself")]
    PayoutUnderWay,
    #[strum(to_string = "Singapay has reported no payment that is its own; resolve it by itself")]
    NoPayment,
    #[strum(to_string = "to make many rows success, name their flag with --review")]
    FlagNotNamed,
    #[strum(to_string = "its write is held, because it could book twice; see `show`")]
    WriteHeld,
}

/// `named_flag` is the one that the rows were selected by, which the person knows them to have.
/// `shares_payment` says that another order is flagged for the same payment, or has it.
pub fn spared(
    row: &Transaction,
    status: Status,
    named_flag: Option<Review>,
    shares_payment: bool,
) -> Option<Spared> {
    let paid_another_amount = row.review.is_some_and(Review::is_about_the_amount);
    let may_be_paid = row.review.is_some_and(Review::puts_money_in_doubt);
    let said = row.gateway_status.filter(|said| said.is_final());
    let never_found = matches!(row.review, Some(Review::NotFound | Review::Invalid))
        && row.report.singapay_status.is_none();
    let changes = row.status != status;

    if may_be_paid && !status.moved_money() && named_flag != row.review {
        row.review.map(Spared::MayBePaid)
    } else if changes && said.is_some_and(|said| said.moved_money() != status.moved_money()) {
        said.map(Spared::Contradicted)
    } else if status.moved_money()
        && (shares_payment || said != Some(status) && !paid_another_amount)
    {
        Some(Spared::NoPayment)
    } else if status.moved_money() && row.polling.error_code() == Some(ErrorCode::WriteHeld) {
        Some(Spared::WriteHeld)
    } else if status.moved_money() && named_flag.is_none() {
        Some(Spared::FlagNotNamed)
    } else {
        let has_ended = said.is_some() || paid_another_amount;
        (row.terms.kind.is_payout() && !has_ended && !never_found).then_some(Spared::PayoutUnderWay)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{kind::Kind, testing::pending, text::Text};

    fn flagged(kind: Kind, review: Review, says: Option<&str>) -> Transaction {
        let mut row = Transaction { review: Some(review), ..pending(kind) };
        row.report.singapay_status = says.map(Text::new);
        row
    }

    #[test]
    fn a_payout_is_ended_only_if_singapay_never_knew_it() {
        let failing = |kind, review, says| {
            spared(&flagged(kind, review, says), Status::Failed, Some(review), false)
        };
        for (review, says) in [
            (Review::Overdue, Some("03")),
            (Review::Overdue, None),
            (Review::NotFound, Some("03")),
            (Review::UnknownStatus, Some("99")),
        ] {
            assert_eq!(failing(Kind::Disbursement, review, says), Some(Spared::PayoutUnderWay));
            assert_eq!(failing(Kind::Qris, review, says), None);
        }
        assert_eq!(failing(Kind::Disbursement, Review::NotFound, None), None);
    }

    #[test]
    fn success_needs_a_payment_and_the_name_of_the_flag() {
        for (review, named, expected) in [
            (Review::AmountMismatch, true, None),
            (Review::AmountMismatch, false, Some(Spared::FlagNotNamed)),
            (Review::Conflict, true, Some(Spared::NoPayment)),
            (Review::Overdue, true, Some(Spared::NoPayment)),
        ] {
            let row = flagged(Kind::VaNumber, review, None);
            assert_eq!(spared(&row, Status::Success, named.then_some(review), false), expected);
        }
    }
}
