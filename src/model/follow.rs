//! How one of our rows follows the merchant's row that it came from.

use super::{
    Time,
    attempts::{is_retry, superseded},
    merchant_row::MerchantRow,
    problem::Problem,
    source_link::{Fingerprint, MappedStatus, SourceLink, SourceState},
    status::{Review, Status},
    transaction::{Terms, Transaction},
    transitions::Party,
};

/// What has become of their row since we last followed it. With our last [`SourceState`] this
/// decides the next:
///
/// | their row | next state |
/// |---|---|
/// | `NamesAnother` | `Detached`, for good |
/// | `Renewed` | `Open` |
/// | `PutBackAfterBooking` | `Written`, in conflict |
/// | `PutBackAfterEnding` | `Left`, in conflict |
/// | `Pending` | `Open` if it was, and otherwise `Returned` |
/// | `AsWritten` | `Written` |
/// | `MovedOn` | `Left` |
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Seen {
    /// It has gone on to another transaction.
    NamesAnother,
    /// It ended unpaid, and is pending with a later expiry: the customer will pay after all.
    Renewed,
    /// It is pending again after it was written. To write again would run `then` twice.
    PutBackAfterBooking,
    /// It is pending again after Singapay ended it. A new attempt is under way, and the old answer
    /// is not its answer.
    PutBackAfterEnding,
    Pending,
    /// It holds the status that we wrote.
    AsWritten,
    /// Somebody else has taken it out of pending, or deleted it.
    MovedOn,
}

impl Seen {
    /// `proposed` is the status that our row is about to have.
    fn of(before: &Transaction, link: &SourceLink, proposed: Status, theirs: &MerchantRow) -> Self {
        let terms = theirs.terms.as_ref().ok();
        if link.state == SourceState::Detached || is_retry(before, link, theirs) {
            Self::NamesAnother
        } else if theirs.meaning != MappedStatus::Pending {
            let is_ours = link.state == SourceState::Written
                && theirs.merchant_status == link.merchant_status;
            if is_ours { Self::AsWritten } else { Self::MovedOn }
        } else if terms.is_some_and(|terms| is_renewed(before, link, terms)) {
            Self::Renewed
        } else if link.merchant_status.is_some() {
            Self::PutBackAfterBooking
        } else if link.state == SourceState::Left
            && before.is_confirmed()
            && !has_new_expiry(before, proposed, terms)
            && !(before.status.moved_money() && terms.is_some())
        {
            Self::PutBackAfterEnding
        } else {
            Self::Pending
        }
    }

    fn next_state(self, last: SourceState) -> SourceState {
        match (self, last) {
            (Self::NamesAnother, _) => SourceState::Detached,
            (Self::Renewed, _) | (Self::Pending, SourceState::Open) => SourceState::Open,
            (Self::Pending, _) => SourceState::Returned,
            (Self::PutBackAfterBooking | Self::AsWritten, _) => SourceState::Written,
            (Self::PutBackAfterEnding | Self::MovedOn, _) => SourceState::Left,
        }
    }
}

/// Brings `proposed`, which is `before` with a change applied, into line with their row. If the
/// result still has `write_due_at` and `may_write`, their row is ours to write.
pub fn follow(
    before: &Transaction,
    proposed: Transaction,
    theirs: &MerchantRow,
    now: Time,
) -> Transaction {
    let Some(source_link) = &before.source_link else { return proposed };
    let mut row = proposed;
    let seen = Seen::of(before, source_link, row.status, theirs);
    let state = seen.next_state(source_link.state);
    let settles_alike = theirs.terms.as_ref().ok().map(|terms| terms.settles_alike(&before.terms));
    let disagrees = match seen {
        Seen::NamesAnother => superseded(before, source_link, &mut row, now),
        Seen::PutBackAfterBooking | Seen::PutBackAfterEnding => true,
        Seen::Pending | Seen::Renewed => {
            while_pending(before, source_link, &mut row, theirs, seen, now)
        }
        Seen::AsWritten => row.owes_write() && settles_alike != Some(true),
        Seen::MovedOn => {
            if !before.status.is_final() && settles_alike == Some(false) {
                row = reopened(before, &theirs.terms, now);
            }
            left_by_another_hand(&mut row, theirs.meaning, now)
        }
    };

    // If it was waiting for their row to be readable again, that no longer matters.
    let let_go =
        state != source_link.state && matches!(state, SourceState::Left | SourceState::Detached);
    if let_go && before.review == Some(Review::Invalid) && row.review == before.review {
        row.review = None;
        if !row.status.is_final() {
            row.check_at(Some(now));
        }
    }
    let owed = match state {
        SourceState::Open | SourceState::Returned => row.status.is_final(),
        // Through a conflict too, which only holds the write back.
        SourceState::Written => row.owes_write(),
        SourceState::Left | SourceState::Detached => false,
    };
    if disagrees {
        row.review = Some(Review::Conflict);
        // Singapay may yet change its word, whatever their row goes on to do.
        if !row.is_confirmed() {
            row.check_at(None);
        }
    } else {
        // Only a conflict with their row ends here, never one between us and Singapay.
        let at_peace = row.is_confirmed();
        row.clear_review_if(|review| {
            review == Review::Conflict && at_peace || review.is_about_write_back() && !owed
        });
    }
    let meaning = (state == SourceState::Left).then_some(theirs.meaning);
    row.left_at = match state {
        SourceState::Open | SourceState::Returned => None,
        SourceState::Left | SourceState::Detached => {
            left_at(before, source_link, &row, meaning, now)
        }
        SourceState::Written => row.left_at,
    };
    if let Some(source_link) = &mut row.source_link {
        source_link.state = state;
        source_link.meaning = meaning;
        source_link.fingerprint = theirs.fingerprint.clone();
        source_link.write_due_at = owed.then(|| source_link.write_due_at.unwrap_or(now));
    }
    let is_closed = row.is_closed_by_app();
    row.clear_review_if(|review| review == Review::Overdue && is_closed);
    row
}

/// When we saw the order leave pending, or later saw it being marked paid.
fn left_at(
    before: &Transaction,
    source_link: &SourceLink,
    row: &Transaction,
    meaning: Option<MappedStatus>,
    now: Time,
) -> Option<Time> {
    let is_paid = |meaning| matches!(meaning, Some(MappedStatus::Success | MappedStatus::Refunded));
    let had_left = matches!(source_link.state, SourceState::Left | SourceState::Detached);
    let was_paid = is_paid(source_link.meaning) || had_left && before.status.moved_money();
    if !is_paid(meaning) || was_paid {
        return row.left_at.or((!was_paid).then_some(now));
    }
    // Discovery does not watch a row that has ended in peace. It may have been marked weeks ago, in
    // cash, so we know only that this was before its new `settled_at`.
    let was_watched = matches!(source_link.state, SourceState::Open | SourceState::Returned)
        || !before.status.is_final()
        || before.review.is_some();
    (was_watched || row.status == before.status).then_some(now)
}

/// Their row is pending. Returns whether the two rows disagree.
fn while_pending(
    before: &Transaction,
    source_link: &SourceLink,
    row: &mut Transaction,
    theirs: &MerchantRow,
    seen: Seen,
    now: Time,
) -> bool {
    let terms = theirs.terms.as_ref().ok();
    let redated = theirs.created_at.filter(|theirs_at| {
        before.terms.kind.is_invoice()
            && theirs.fingerprint != source_link.fingerprint
            && *theirs_at <= now
            && (*theirs_at - before.created_at).num_seconds() != 0
    });
    let has_new_window =
        seen == Seen::Renewed || redated.is_some() || has_new_expiry(before, row.status, terms);
    let was_told = source_link.state == SourceState::Open
        && before.status.moved_money()
        && before.is_confirmed()
        && (!before.owes_write() || before.review == Some(Review::Conflict));
    match &theirs.terms {
        // The app has heard that it is paid, and must not hear so again.
        Ok(terms) if was_told && terms.same_transaction(&before.terms) => {
            return terms.amount != before.terms.amount;
        }
        // What Singapay has confirmed is kept, but not written until their row can be read.
        Err(problem) if before.is_confirmed() => {
            row.review = Some(Review::Invalid);
            row.polling.last_error = Some(problem.clone());
        }
        // Whatever was proposed rests on values that no longer hold.
        _ if has_new_window || is_outdated(before, source_link, theirs) => {
            *row = reopened(before, &theirs.terms, now);
            if let Some(created_at) = redated {
                (row.created_at, row.began_at) = (created_at, None);
            }
        }
        _ => row.terms.expires_at = terms.and_then(|terms| terms.expires_at),
    }
    row.source_link.iter_mut().for_each(|source_link| source_link.merchant_status = None);
    false
}

fn has_new_expiry(before: &Transaction, proposed: Status, terms: Option<&Terms>) -> bool {
    before.terms.kind.is_invoice()
        && matches!(proposed, Status::Pending | Status::Expired)
        && terms.is_some_and(|terms| terms.expires_at != before.terms.expires_at)
}

/// Whether what we know of a pending row was learned for other values than it has now.
fn is_outdated(before: &Transaction, link: &SourceLink, theirs: &MerchantRow) -> bool {
    let edited = !theirs.terms.as_ref().is_ok_and(|terms| terms.settles_alike(&before.terms));
    let repaired = before.review == Some(Review::Invalid) && theirs.fingerprint != link.fingerprint;
    // That no payment was found holds only for the account that was searched.
    let accounts = [&link.fingerprint, &theirs.fingerprint]
        .map(|it| it.as_ref().and_then(Fingerprint::default_account));
    let is_on_another_account = (before.status, before.resolved_at) == (Status::Expired, None)
        && before.owes_write()
        && matches!(accounts, [Some(then), Some(now)] if then != now);
    let had_their_status =
        link.state == SourceState::Left && before.status.is_final() && !before.is_confirmed();
    edited || repaired || is_on_another_account || had_their_status
}

/// Whether an order that ended unpaid is pending with a later expiry: the
/// customer has chosen to pay again.
fn is_renewed(before: &Transaction, source_link: &SourceLink, terms: &Terms) -> bool {
    let was_expired = match source_link.merchant_status {
        // A success that is still owed has not replaced the `expired` that we wrote.
        Some(_) => {
            before.status == Status::Expired || before.status.moved_money() && before.owes_write()
        }
        // It means pending if the app has put the row back first, and only now moves its expiry.
        None => {
            use MappedStatus::{Closed, Expired, Pending};
            matches!(source_link.meaning, Some(Expired | Closed | Pending))
                && !before.status.moved_money()
        }
    };
    let is_later = before.terms.expires_at.is_some()
        && terms.expires_at.is_none_or(|at| Some(at) > before.terms.expires_at);
    before.terms.kind.is_invoice() && before.resolved_at.is_none() && was_expired && is_later
}

/// Returns whether their word and ours disagree about the money.
fn left_by_another_hand(row: &mut Transaction, meaning: MappedStatus, now: Time) -> bool {
    let mut adopt = |status| row.change_status(status, Party::Source, now);
    match meaning {
        MappedStatus::Success if adopt(Status::Success) => {
            row.clear_review_if(|review| {
                !matches!(review, Review::AmountMismatch | Review::ReferenceMismatch)
            });
            row.check_at(None);
            false
        }
        MappedStatus::Refunded if adopt(Status::Refunded) => false,
        MappedStatus::Success => !row.status.moved_money(),
        _ => row.status.moved_money() && row.is_confirmed(),
    }
}

/// Starts over with their row's terms, or waits until their row can be read again.
pub fn reopened(before: &Transaction, terms: &Result<Terms, Problem>, now: Time) -> Transaction {
    let mut row = before.clone();
    row.change_status(Status::Pending, Party::Source, now);
    row.gateway_status = None;
    row.forget_report();
    row.polling.misses = 0;
    row.polling.last_error = terms.as_ref().err().cloned();
    row.review = terms.is_err().then_some(Review::Invalid);
    row.check_at(terms.is_ok().then_some(now));
    if let Ok(terms) = terms {
        row.terms = terms.clone();
    }
    row
}

#[cfg(test)]
mod tests;
