//! An order may name one transaction after another. Each is an attempt, with its own row with us.

use super::{
    Time,
    merchant_row::MerchantRow,
    source_link::{SourceLink, SourceState},
    status::{Review, Status},
    transaction::{AccountId, Terms, Transaction},
};

/// Whether their row now names another transaction. Each attempt keeps its own row with us: it may
/// yet turn out to have moved money.
pub(super) fn is_retry(
    before: &Transaction,
    source_link: &SourceLink,
    theirs: &MerchantRow,
) -> bool {
    let Ok(terms) = &theirs.terms else { return false };
    // A row that names no account may mean the very one that the other names.
    let names_none = |terms: &Terms| terms.account_or(&AccountId::default()).0.is_empty();
    let may_be_the_same = terms.kind == before.terms.kind
        && terms.same_reference(&before.terms)
        && (names_none(terms) || names_none(&before.terms));
    !(may_be_the_same || terms.same_transaction(&before.terms))
        && match source_link.state {
            // Another kind or account under the same reference is a correction.
            SourceState::Open => before.status.is_final() || !terms.same_reference(&before.terms),
            // Our own write may have changed what the reference is read from.
            SourceState::Written => theirs.merchant_status != source_link.merchant_status,
            SourceState::Returned | SourceState::Left | SourceState::Detached => true,
        }
}

/// Their row has gone on to another attempt. Returns whether this one moved money that the order
/// does not reflect.
pub(super) fn superseded(
    before: &Transaction,
    source_link: &SourceLink,
    row: &mut Transaction,
    now: Time,
) -> bool {
    let just_now = source_link.state != SourceState::Detached;
    // What became of the order waits on this attempt: see `Hold`.
    if just_now && !row.status.is_final() {
        row.check_at(Some(now));
    }
    let written = source_link.merchant_status.is_some()
        && !row.owes_write()
        && (just_now || before.review != Some(Review::Conflict));
    !written && row.status.moved_money() && row.is_confirmed()
}

/// Why an order must not be called unpaid on the word of its latest attempt.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, strum::Display)]
pub enum Hold {
    #[strum(to_string = "its write waits until Singapay has answered about an earlier attempt")]
    Unasked,
    #[strum(to_string = "an earlier attempt at this order moved money, or may have")]
    PaidEarlier,
}

/// What the `earlier` attempts at an order say against calling it unpaid.
pub fn hold(earlier: &[Transaction]) -> Option<Hold> {
    let holds = earlier.iter().filter_map(|attempt| {
        let written = attempt
            .source_link
            .as_ref()
            .is_some_and(|source_link| source_link.merchant_status.is_some());
        let polling = &attempt.polling;
        // "Not found" is an answer. Any other error is none.
        let answered = attempt.left_at <= polling.last_checked_at
            && (polling.last_error.is_none() || polling.misses > 0);
        match (attempt.status, attempt.review) {
            (_, Some(review)) if review.puts_money_in_doubt() => Some(Hold::PaidEarlier),
            (Status::Success, _) if attempt.is_confirmed() && !written => Some(Hold::PaidEarlier),
            (Status::Pending, _) if polling.next_check_at.is_some() && !answered => {
                Some(Hold::Unasked)
            }
            _ => None,
        }
    });
    holds.max()
}
