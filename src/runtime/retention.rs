//! Keeps the tables small.

use std::time::Duration;

use sqlx::PgConnection;

use crate::db::types::interval;

pub const BATCH: u64 = 500;

/// Deletes one batch of transactions that ended more than `keep` ago and that nothing waits on.
pub async fn prune_transactions(conn: &mut PgConnection, keep: Duration) -> sqlx::Result<u64> {
    let pruned = named!(query, sql!("prune"), keep = interval(keep), most = BATCH.cast_signed());
    Ok(pruned.execute(conn).await?.rows_affected())
}

/// A payment, and an order that we do not track, is remembered for as long as a list could show
/// it again, and then for as long as its number has a row of ours.
pub async fn prune_payments(conn: &mut PgConnection, keep: Duration) -> sqlx::Result<u64> {
    let (keep, most) = (interval(keep), BATCH.cast_signed());
    named!(query_scalar, sql!("prune_payments"), keep, most)
        .fetch_one(conn)
        .await
        .map(i64::unsigned_abs)
}

pub async fn tidy(conn: &mut PgConnection) -> sqlx::Result<()> {
    sqlx::query(sql!("tidy")).execute(conn).await.map(drop)
}
