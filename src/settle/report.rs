//! The log lines and the counts for a change, once it has committed.

use tracing::{info, warn};

use super::change::SavedChange;
use crate::{
    model::{
        source_link::{SourceLink, SourceState},
        transaction::Transaction,
    },
    observe::{Metrics, odd_dates},
    source::DryRun,
};

impl SavedChange {
    pub fn report(&self, metrics: &Metrics) {
        let Self { before, after, dry_run, .. } = self;
        report(before, after, metrics);
        let (kind, reference) = (<&str>::from(after.terms.kind), after.terms.reference.as_str());
        let Some(SourceLink { source, key, merchant_status: word, state, .. }) = &after.source_link
        else {
            return;
        };
        let replaced = after.is_superseded()
            && before
                .source_link
                .as_ref()
                .is_some_and(|source_link| source_link.state == SourceState::Open)
            && !before.status.is_final();
        if replaced || !before.terms.settles_alike(&after.terms) {
            warn!(
                event = "source_edited",
                kind,
                reference,
                source,
                key,
                previous_reference = before.terms.reference
            );
        }
        if let Some(DryRun { write, why }) = dry_run.as_ref().filter(|_| {
            before.status != after.status || !before.may_write() || before.review.is_some()
        }) {
            info!(event = "dry_run_write", kind, reference, source, key, write, why);
        }
        if before.status == after.status
            && (before.owes_write() || *state == SourceState::Written)
            && before
                .source_link
                .as_ref()
                .is_some_and(|source_link| source_link.merchant_status != *word)
        {
            info!(event = "written_back", kind, reference, source, key, word);
        }
    }
}

/// One line for a new status, and one for a new flag.
pub fn report(before: &Transaction, after: &Transaction, metrics: &Metrics) {
    let (kind, reference, status) = (
        <&str>::from(after.terms.kind),
        after.terms.reference.as_str(),
        <&str>::from(after.status),
    );
    if before.polling.attempts == 0 && after.polling.attempts > 0 {
        odd_dates::warn(&after.terms, after.created_at, after.began());
    }
    if before.status != after.status {
        if after.status.is_final() {
            metrics.settled(after.terms.kind, after.status);
            let amount = after.report.reported_amount.map(|amount| amount.to_string());
            info!(
                event = "settled",
                kind,
                reference,
                status,
                amount,
                attempts = after.polling.attempts
            );
        } else {
            warn!(event = "reopened", kind, reference, was = <&str>::from(before.status));
        }
    }
    match after.review {
        review if review == before.review => {}
        Some(review) => {
            metrics.flag(review);
            let error = after.polling.last_error.as_ref().map(|problem| problem.text.as_str());
            warn!(
                event = "needs_review",
                kind,
                reference,
                status,
                review_reason = <&str>::from(review),
                error,
                fix = after.advice()
            );
        }
        None if before.status == after.status => {
            info!(event = "review_cleared", kind, reference, status)
        }
        None => {}
    }
}
