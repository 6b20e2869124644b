//! The one path for a change to a locked row: write-back, status and event, all or nothing.

use sqlx::PgConnection;

use crate::{
    model::{
        Time,
        answer::Evidence,
        follow::reopened,
        mapping::MappingStatus,
        problem::ErrorCode,
        source_link::{SourceLink, SourceState},
        status::{Review, Status},
        text::Text,
        transaction::{Actor, Transaction},
    },
    source::{DryRun, Synced, Syncing, Table, WriteContext, in_savepoint},
    transactions::{
        events, rows,
        save::{Change, Event, save},
    },
};

/// A change that has been saved. Report it once its transaction has committed.
pub struct SavedChange {
    pub before: Transaction,
    pub after: Transaction,
    pub dry_run: Option<DryRun>,
    /// `after` says that its webhook is being sent.
    pub must_send: bool,
}

pub struct ProposedChange {
    pub row: Transaction,
    pub actor: Actor,
    pub evidence: Evidence,
    pub sync: Syncing,
    /// Of its source, for an invoice that has expired.
    pub mapping: MappingStatus,
}

/// Whether going from `before` to `after` concerns the merchant's table.
pub fn concerns_source(before: &Transaction, after: &Transaction) -> bool {
    after.source_link.is_some() && after.status.is_final() && after.differs_from(before)
}

/// `before` must be locked by the transaction on `conn`.
pub async fn apply(
    conn: &mut PgConnection,
    tables: &[Table],
    before: Transaction,
    proposal: ProposedChange,
    now: Time,
) -> sqlx::Result<SavedChange> {
    let ProposedChange { row, actor, evidence, sync, mapping } = proposal;
    let event = Event { from: before.status, actor, evidence };
    let context = WriteContext { before: &before, event: &event, mapping, sync, now };
    let synced = match before.source_link.as_ref().filter(|_| sync != Syncing::No) {
        None => Synced::as_it_is(row),
        Some(source_link) => match tables.iter().find(|table| table.name == source_link.source) {
            Some(table) => table.sync(conn, context, row).await?,
            None => Synced::refused(
                row,
                Review::WriteFailed,
                Text::new(format!("the settings have no source {:?}", source_link.source)),
                now,
            ),
        },
    };
    let Synced { mut row, note, dry_run, is_recorded, mut must_send } = synced;
    let Event { actor, evidence, .. } = event;
    // A person's word ends a conflict with their row, and that row is then theirs to correct.
    if matches!(actor, Actor::Operator(_)) && row.review == Some(Review::Conflict) {
        row.review = None;
        row.source_link =
            row.source_link.map(|source_link| SourceLink { write_due_at: None, ..source_link });
    }

    if (&row.terms, row.created_at) != (&before.terms, before.created_at) {
        match in_savepoint(conn, async |conn| rows::rewrite_terms(conn, &row).await).await? {
            Ok(revision) => row.revision = revision,
            Err(_) => {
                let problem = ErrorCode::BadSourceRow
                    .saying("its row was edited to name a transaction that is tracked already");
                let source_link = row
                    .source_link
                    .map(|source_link| SourceLink { write_due_at: None, ..source_link });
                row = Transaction { source_link, ..reopened(&before, &Err(problem), now) };
                must_send = false;
            }
        }
    }
    if is_taken_back(&before, &row) {
        events::withdraw_held(conn, row.id, before.status, row.status).await?;
    }

    let mut change = [Change::new(&before, row, || (actor, Evidence { source: note, ..evidence }))];
    change[0].event.take_if(|_| is_recorded);
    if save(conn, &change).await?.is_empty() {
        return Err(sqlx::Error::InvalidArgument(
            "the write-back changed reconciler.transactions, which it must leave alone".into(),
        ));
    }
    let [Change { row: after, .. }] = change;
    Ok(SavedChange { before, after, dry_run, must_send })
}

/// Whether a final status that the app has not heard of has turned out not to be its order's.
fn is_taken_back(before: &Transaction, after: &Transaction) -> bool {
    let was_in_doubt = before.polling.error_code() == Some(ErrorCode::MappingInDoubt);
    let has_left = (after.source_link.as_ref())
        .is_some_and(|it| matches!(it.state, SourceState::Left | SourceState::Detached));
    let is_undone = after.status != before.status && after.status != Status::Refunded;
    before.owes_write() && (is_undone || was_in_doubt && has_left)
}
