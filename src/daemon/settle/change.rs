//! The one path for a change to a locked row: write-back, status and event, all or nothing.

use sqlx::PgConnection;
use tracing::{info, warn};

use crate::{
    domain::{
        Time,
        answer::Evidence,
        follow::reopened,
        problem::ErrorCode,
        source_row::{SourceRow, SourceState},
        status::{Review, Status},
        text::Text,
        transaction::{Actor, Transaction},
    },
    observe::{Metrics, future_dates},
    source::{Synced, Table, attempt},
    store::{Change, deliveries, rows, save},
};

/// A change that has been saved. Report it once its transaction has committed.
pub struct SavedChange {
    pub before: Transaction,
    pub after: Transaction,
    pub would_write: Option<String>,
}

pub struct ProposedChange {
    pub row: Transaction,
    pub actor: Actor,
    pub evidence: Evidence,
    /// Whether to bring it into line with the merchant's row, if it has one.
    pub sync: bool,
}

/// Whether going from `before` to `after` concerns the merchant's table.
pub fn concerns_source(before: &Transaction, after: &Transaction) -> bool {
    after.source_row.is_some() && after.status.is_final() && after.differs_from(before)
}

/// `before` must be locked by the transaction on `conn`.
pub async fn apply(
    conn: &mut PgConnection,
    tables: &[Table],
    before: Transaction,
    proposal: ProposedChange,
    now: Time,
) -> sqlx::Result<SavedChange> {
    let ProposedChange { row, actor, evidence, sync } = proposal;
    let Synced { mut row, note, would_write } = match before.source_row.as_ref().filter(|_| sync) {
        None => Synced { row, note: None, would_write: None },
        Some(source_row) => match tables.iter().find(|table| table.name == source_row.source) {
            Some(table) => table.sync(conn, &before, row, now).await?,
            None => Synced::refused(
                row,
                Review::WriteFailed,
                Text::new(format!("the settings have no source {:?}", source_row.source)),
                now,
            ),
        },
    };
    // A person's word ends a conflict with their row, and that row is then theirs to correct.
    if matches!(actor, Actor::Operator(_)) && row.review == Some(Review::Conflict) {
        row.review = None;
        row.source_row =
            row.source_row.map(|source_row| SourceRow { write_due_at: None, ..source_row });
    }

    if (&row.terms, row.created_at) != (&before.terms, before.created_at) {
        match attempt(conn, async |conn| rows::rewrite_terms(conn, &row).await).await? {
            Ok(revision) => row.revision = revision,
            Err(_) => {
                let problem = ErrorCode::BadSourceRow
                    .saying("its row was edited to name a transaction that is tracked already");
                let source_row =
                    row.source_row.map(|source_row| SourceRow { write_due_at: None, ..source_row });
                row = Transaction { source_row, ..reopened(&before, &Err(problem), now) };
            }
        }
    }
    if before.owes_write() && row.status == Status::Pending {
        deliveries::withdraw_held(conn, row.id).await?;
    }

    let change = [Change::new(&before, row, || (actor, Evidence { source: note, ..evidence }))];
    if save(conn, &change).await?.is_empty() {
        return Err(sqlx::Error::InvalidArgument(
            "the write-back changed reconciler.transactions, which it must leave alone".into(),
        ));
    }
    let [Change { row: after, .. }] = change;
    Ok(SavedChange { before, after, would_write })
}

impl SavedChange {
    pub fn report(&self, metrics: &Metrics) {
        let Self { before, after, would_write } = self;
        report(before, after, metrics);
        let (kind, reference) = (<&str>::from(after.terms.kind), after.terms.reference.as_str());
        let Some(SourceRow { source, key, word, .. }) = &after.source_row else { return };
        let replaced = after.is_superseded()
            && before
                .source_row
                .as_ref()
                .is_some_and(|source_row| source_row.state == SourceState::Open)
            && !before.status.is_final();
        if replaced || !before.terms.same_deal(&after.terms) {
            warn!(
                event = "source_edited",
                kind,
                reference,
                source,
                key,
                previous_reference = before.terms.reference
            );
        }
        if let Some(write) = would_write.as_ref().filter(|_| {
            before.status != after.status || !before.may_write() || before.review.is_some()
        }) {
            info!(event = "dry_run_write", kind, reference, source, key, write);
        }
        if before.status == after.status
            && before.source_row.as_ref().is_some_and(|source_row| source_row.word != *word)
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
        future_dates::warn(&after.terms, after.created_at, after.began());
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
                fix = review.advice()
            );
        }
        None if before.status == after.status => {
            info!(event = "review_cleared", kind, reference, status)
        }
        None => {}
    }
}
