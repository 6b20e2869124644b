//! The decision: given a row and an answer, what the row becomes.

use std::{collections::BTreeMap, time::Duration};

use super::{
    Time,
    answer::{AmountCheck, Answer},
    kind::Kind,
    schedule::{Jitter, Pace},
    status::{Review, Status},
    transaction::Transaction,
};

/// The polling settings of one kind.
#[derive(Clone, Debug, PartialEq)]
pub struct Policy {
    pub pace: Pace,
    pub not_found_grace: Duration,
    pub review_after: Duration,
    /// For each final status, how long after it to ask again, in rising order.
    pub recheck: BTreeMap<Status, Vec<Duration>>,
}

impl Default for Policy {
    fn default() -> Self {
        let hour = Duration::from_secs(3600);
        Self {
            pace: Pace::default(),
            not_found_grace: hour / 2,
            review_after: hour * 24,
            recheck: BTreeMap::from([(Status::Expired, vec![hour, hour * 24])]),
        }
    }
}

impl Policy {
    /// What this general policy means for a kind that has no settings of its own. Singapay asks
    /// for minutes between the checks on an e-wallet payout.
    pub fn for_kind(&self, kind: Kind) -> Self {
        let least =
            if kind == Kind::EwalletPayout { Duration::from_secs(120) } else { Duration::ZERO };
        let pace = self.pace.with(None, Some(self.pace.interval().max(least)), None);
        Self { pace: pace.unwrap_or(self.pace), ..self.clone() }
    }
}

/// An answer, weighed against the row's terms.
#[derive(Clone, Copy)]
enum Finding {
    Final(Status),
    /// Singapay says that it is not final yet.
    InProgress,
    /// Singapay has nothing.
    Absent,
    Doubt(Review),
    /// We learned nothing.
    Nothing,
}

pub fn decide(
    before: &Transaction,
    answer: &Answer,
    policy: &Policy,
    now: Time,
    jitter: Jitter,
) -> Transaction {
    let mut row = before.clone();
    note_check(&mut row, answer, policy, now);

    let age = (now - row.created_at).to_std().unwrap_or_default();
    let finding = weigh(&row, answer);
    if row.status.is_final() {
        revisit(&mut row, finding, now);
    } else {
        let overdue = (age >= policy.review_after).then_some(Review::Overdue);
        row.review = match (finding, answer) {
            (Finding::Final(status), _) => {
                row.set_status(status, now);
                None
            }
            (Finding::Doubt(review), _) => Some(review),
            (_, Answer::NotFound { .. }) if age >= policy.not_found_grace => {
                matches!(finding, Finding::Absent).then_some(Review::NotFound).or(row.review)
            }
            (_, Answer::Deferred(_)) => row.review,
            (Finding::InProgress | Finding::Absent, _) => overdue,
            (Finding::Nothing, _) => row.review.or(overdue),
        };
    }
    if let Finding::Final(status) = finding {
        row.verdict = Some(status);
    }

    let after_gap = now + policy.pace.gap(age, row.review.is_some(), jitter);
    let next = match (finding, answer, row.terms.expires_at) {
        // The question is still open (the other VA route, a fresh token), so no long gap.
        (_, Answer::NotFound { conclusive: false } | Answer::Deferred(_), _) => Some(now),
        (Finding::Nothing, ..) => Some(after_gap),
        _ if row.review.is_some_and(Review::stops_checks) => None,
        (Finding::Doubt(_), ..) if row.review.is_some() => Some(after_gap),
        _ if row.status.is_final() => next_recheck(&row, policy, now),
        (_, Answer::Unpaid { as_of }, Some(expiry)) if expiry >= *as_of => {
            Some(after_gap.min(expiry))
        }
        _ => Some(after_gap),
    };
    row.check_at(next);
    row
}

fn note_check(row: &mut Transaction, answer: &Answer, policy: &Policy, now: Time) {
    let polling = &mut row.polling;
    polling.attempts = polling.attempts.saturating_add(1);
    polling.last_checked_at = Some(now);
    polling.last_error = answer.error();
    // Counted from the reply, the one moment known to be after the request arrived. An invoice
    // has no requests of its own: its list's scan keeps the interval.
    polling.not_before = (!row.terms.kind.is_invoice()).then(|| now + policy.pace.interval());
    match answer {
        Answer::NotFound { .. } => polling.misses = polling.misses.saturating_add(1),
        Answer::Record(record) => {
            polling.misses = 0;
            row.report = record.report.clone();
        }
        _ => {}
    }
}

fn weigh(row: &Transaction, answer: &Answer) -> Finding {
    match answer {
        Answer::Record(record) => match record.status {
            None => Finding::Doubt(Review::UnknownStatus),
            Some(Status::Pending) => Finding::InProgress,
            Some(Status::Success) => match record.check_amount(row.terms.amount) {
                AmountCheck::Fits => Finding::Final(Status::Success),
                AmountCheck::Missing => Finding::Doubt(Review::AmountMissing),
                AmountCheck::Differs => Finding::Doubt(Review::AmountMismatch),
            },
            Some(status) => Finding::Final(status),
        },
        Answer::Lapsed { .. } => Finding::Final(Status::Expired),
        Answer::Foreign(_) => Finding::Doubt(Review::ReferenceMismatch),
        Answer::Invalid(_) => Finding::Doubt(Review::Invalid),
        Answer::Ambiguous(_) => Finding::Doubt(Review::Conflict),
        Answer::NotFound { conclusive: true } | Answer::Unpaid { .. } => Finding::Absent,
        Answer::NotFound { conclusive: false } | Answer::Failed(_) | Answer::Deferred(_) => {
            Finding::Nothing
        }
    }
}

/// The row is final already: this is a recheck, or somebody set its status meanwhile.
fn revisit(row: &mut Transaction, finding: Finding, now: Time) {
    let confirmed = row.is_confirmed();
    let agrees = match finding {
        Finding::Final(said) if confirmed && row.status.may_become(said) => {
            row.set_status(said, now);
            true
        }
        Finding::Final(said) if confirmed => said == row.status,
        // Against somebody else's word, only the money counts: their `cancelled` may be
        // Singapay's `failed`.
        Finding::Final(said) => said.moved_money() == row.status.moved_money(),
        // A late confirmation may pass through "processing" on its way from expired to success.
        Finding::InProgress if confirmed && row.status != Status::Expired => {
            row.verdict = Some(Status::Pending);
            false
        }
        // A success without an amount takes nothing from a success that stands.
        Finding::Doubt(Review::AmountMissing) if row.status.moved_money() => true,
        // A payment came that may be this order's, so Singapay no longer vouches for "unpaid".
        Finding::Doubt(Review::Conflict) => {
            row.verdict = Some(Status::Success);
            false
        }
        Finding::Doubt(review) => {
            if row.review != Some(Review::Conflict) {
                row.review = Some(review);
            }
            return;
        }
        Finding::InProgress | Finding::Absent | Finding::Nothing => return,
    };
    if agrees {
        row.clear_review_if(|review| !review.is_about_write_back());
    } else {
        row.review = Some(Review::Conflict);
    }
}

/// The next of the policy's rechecks that is still ahead.
fn next_recheck(row: &Transaction, policy: &Policy, now: Time) -> Option<Time> {
    let settled_at = row.settled_at?;
    policy.recheck.get(&row.status)?.iter().map(|delay| settled_at + *delay).find(|at| *at > now)
}

#[cfg(test)]
mod tests;
