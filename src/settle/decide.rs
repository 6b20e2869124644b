//! The decision: given a row and an answer, what the row becomes.

use std::time::Duration;

use crate::model::{
    Time,
    answer::{AmountCheck, Answer, Report},
    policy::Policy,
    problem::ErrorCode,
    schedule::Jitter,
    status::{Review, Status},
    transaction::Transaction,
    transitions::Party,
};

/// An answer, weighed against the row's terms.
#[derive(Clone, Copy)]
enum Assessment {
    Final(Status),
    /// Singapay says that it is not final yet.
    InProgress,
    /// Singapay has nothing.
    Absent,
    Doubt(Review),
    /// We learned nothing.
    Nothing,
}

/// How long a row is still followed after the app has marked it failed or cancelled.
const AFTER_GIVING_UP: Duration = Duration::from_secs(24 * 3600);

pub fn decide(
    before: &Transaction,
    answer: &Answer,
    policy: &Policy,
    now: Time,
    jitter: Jitter,
) -> Transaction {
    let mut row = before.clone();
    note_check(&mut row, answer, policy, now);

    let age = row.age(now);
    // An invoice may rightly be open for as long as its expiry says.
    let waits_from = row.expiry().filter(|_| row.terms.kind.is_invoice()).max(Some(row.began()));
    let is_old = waits_from.is_some_and(|from| from + policy.review_after <= now);
    let assessment = finding_of(&row, answer);
    if was_never_sent(&row, answer, age >= policy.not_found_grace) {
        row.review = None;
        row.check_at(None);
        return row;
    }
    if row.status.is_final() {
        revisit(&mut row, assessment, now);
    } else {
        let overdue = (is_old && !row.is_closed_by_app()).then_some(Review::Overdue);
        row.review = match (assessment, answer) {
            (Assessment::Final(status), _) => {
                row.change_status(status, Party::Singapay, now);
                None
            }
            (Assessment::Doubt(review), _) => Some(review),
            (_, Answer::NotFound { .. }) if age >= policy.not_found_grace => {
                matches!(assessment, Assessment::Absent).then_some(Review::NotFound).or(row.review)
            }
            (_, Answer::Deferred(_) | Answer::Unread) => row.review,
            (Assessment::InProgress | Assessment::Absent, _) => overdue,
            (Assessment::Nothing, _) => row.review.or(overdue),
        };
    }
    if let Assessment::Final(status) = assessment {
        row.gateway_status = Some(status);
    }

    let after_gap = now
        + policy.pace.gap(age, row.review.is_some() || is_old && !row.status.is_final(), jitter);
    // The next payment, or a decision on another order, may end an open invoice's doubt.
    let stays_watched = row.terms.kind.is_invoice()
        && !row.status.is_final()
        && row.review != Some(Review::Invalid);
    // A flag that is about their row takes nothing from the rechecks on what Singapay has said.
    let keeps_rechecks = row.is_confirmed() && !matches!(assessment, Assessment::Doubt(_));
    let next = match (assessment, answer) {
        // The question is still open (the other VA route, a fresh token), so no long gap.
        (_, Answer::NotFound { conclusive: false } | Answer::Deferred(_)) => Some(now),
        (Assessment::Nothing, _) => Some(after_gap),
        _ if row.review.is_some_and(Review::stops_checks) && !stays_watched && !keeps_rechecks => {
            None
        }
        (Assessment::Doubt(_), _) if row.review.is_some() => Some(after_gap),
        _ if row.status.is_final() => after_the_end(&row, policy, now, after_gap),
        (_, Answer::Unpaid { until: Some(until), .. }) => Some(after_gap.min(*until)),
        _ => Some(after_gap),
    };
    row.check_at(next);
    row
}

/// Whether it is a reference that their row has since replaced, and that Singapay never knew: a
/// slip, or a call that did not get through. It gets no status, for Singapay gave none.
fn was_never_sent(row: &Transaction, answer: &Answer, past_grace: bool) -> bool {
    let unknown = match answer {
        Answer::NotFound { conclusive } => *conclusive && past_grace,
        Answer::Invalid(_) => !row.terms.kind.is_invoice(),
        _ => false,
    };
    unknown && row.is_superseded() && !row.status.is_final() && row.report == Report::default()
}

fn note_check(row: &mut Transaction, answer: &Answer, policy: &Policy, now: Time) {
    let write_is_in_trouble =
        row.owes_write() && row.polling.error_code().is_some_and(ErrorCode::is_about_write_back);
    // What has kept the list from being read says more than that it is unread.
    let keeps_error = *answer == Answer::Unread || write_is_in_trouble && answer.error().is_none();
    let polling = &mut row.polling;
    polling.attempts = polling.attempts.saturating_add(1);
    polling.last_checked_at = Some(now);
    polling.last_error = polling.last_error.take().filter(|_| keeps_error).or(answer.error());
    // Counted from the reply, the one moment known to be after the request arrived. An invoice
    // has no requests of its own: its list's reader keeps the interval.
    polling.not_before = (!row.terms.kind.is_invoice()).then(|| now + policy.pace.interval());
    match answer {
        Answer::NotFound { .. } => polling.misses = polling.misses.saturating_add(1),
        Answer::Record(record) => {
            polling.misses = 0;
            row.report = record.report.clone();
            row.source_link.iter_mut().for_each(|it| it.keep_details(record.details.clone()));
        }
        // What a flag rested on has turned out not to be this invoice's.
        Answer::Unpaid { .. } | Answer::Lapsed { .. } if !row.status.is_final() => {
            row.forget_report();
        }
        _ => {}
    }
}

fn finding_of(row: &Transaction, answer: &Answer) -> Assessment {
    match answer {
        Answer::Record(record) => match record.status {
            None => Assessment::Doubt(Review::UnknownStatus),
            Some(Status::Pending) => Assessment::InProgress,
            Some(Status::Success) => match record.check_amount(row.terms.amount) {
                AmountCheck::Fits => Assessment::Final(Status::Success),
                AmountCheck::Missing => Assessment::Doubt(Review::AmountMissing),
                AmountCheck::Differs => Assessment::Doubt(Review::AmountMismatch),
            },
            Some(status) => Assessment::Final(status),
        },
        Answer::Lapsed { .. } => Assessment::Final(Status::Expired),
        Answer::Foreign(_) => Assessment::Doubt(Review::ReferenceMismatch),
        Answer::Invalid(_) => Assessment::Doubt(Review::Invalid),
        Answer::Ambiguous(..) => Assessment::Doubt(Review::Conflict),
        Answer::NotFound { conclusive: true } | Answer::Unpaid { .. } => Assessment::Absent,
        Answer::NotFound { conclusive: false }
        | Answer::Failed(_)
        | Answer::Deferred(_)
        | Answer::Unread => Assessment::Nothing,
    }
}

/// The row is final already: this is a recheck, or somebody set its status meanwhile.
fn revisit(row: &mut Transaction, assessment: Assessment, now: Time) {
    let (is_invoice, in_doubt) = (row.terms.kind.is_invoice(), row.expiry_is_in_doubt());
    let confirmed = row.has_singapays_status();
    let agrees = match assessment {
        Assessment::Final(said) if confirmed => {
            row.change_status(said, Party::Singapay, now);
            said == row.status
        }
        // Against somebody else's word, only the money counts: their `cancelled` may be
        // Singapay's `failed`.
        Assessment::Final(said) => said.moved_money() == row.status.moved_money(),
        // A late confirmation may pass through "processing" on its way from expired to success.
        Assessment::InProgress if confirmed && row.status != Status::Expired => {
            row.gateway_status = Some(Status::Pending);
            false
        }
        // A success without an amount takes nothing from a success that stands.
        Assessment::Doubt(Review::AmountMissing) if row.status.moved_money() => true,
        // A payment came that may be this order's, so Singapay no longer vouches for "unpaid".
        Assessment::Doubt(Review::Conflict) => {
            row.gateway_status = confirmed.then_some(Status::Pending).or(row.gateway_status);
            false
        }
        // That payment has gone to another order.
        Assessment::Absent
            if is_invoice
                && row.review == Some(Review::Conflict)
                && !row.status.moved_money()
                && !row.is_confirmed() =>
        {
            row.gateway_status = in_doubt.then_some(Status::Expired);
            true
        }
        Assessment::Doubt(review) => {
            if row.review != Some(Review::Conflict) {
                row.review = Some(review);
            }
            return;
        }
        Assessment::InProgress | Assessment::Absent | Assessment::Nothing => return,
    };
    if agrees {
        row.clear_review_if(|review| !review.is_about_write_back());
    } else {
        row.review = Some(Review::Conflict);
    }
}

/// The next check on a row that has a final status: the first of its rechecks that is still ahead.
/// One that the app gave up on is followed to Singapay's end and through its rechecks, for a day.
fn after_the_end(row: &Transaction, policy: &Policy, now: Time, after_gap: Time) -> Option<Time> {
    let settled_at = row.settled_at?;
    let recheck = |status| {
        let delays = policy.recheck.get(&status)?.iter();
        delays.map(|delay| settled_at + *delay).find(|at| *at > now)
    };
    let followed = row.given_up_at().map(|at| at + AFTER_GIVING_UP).filter(|end| now < *end);
    let following = followed.and_then(|end| match row.gateway_status {
        None => Some(after_gap.min(end)),
        Some(said) => recheck(said).map(|at| at.min(end)),
    });
    recheck(row.status).into_iter().chain(following).min()
}

#[cfg(test)]
mod tests;
