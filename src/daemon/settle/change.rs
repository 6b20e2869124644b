//! The one path for a change to a locked row: write-back, status and event, all or nothing.

use sqlx::PgConnection;

use crate::{
    domain::{
        Time,
        answer::Evidence,
        follow::reopened,
        problem::ErrorCode,
        source_row::SourceRow,
        status::{Review, Status},
        text::Text,
        transaction::{Actor, Transaction},
    },
    source::{Synced, Table, in_savepoint},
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
        match in_savepoint(conn, async |conn| rows::rewrite_terms(conn, &row).await).await? {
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
