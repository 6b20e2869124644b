//! Keeps the tables small.

use std::time::Duration;

use sqlx::PgConnection;

use super::types::interval;

pub const BATCH: u64 = 500;

/// Deletes one batch of transactions that ended more than `keep` ago and that nothing waits on.
pub async fn prune_transactions(conn: &mut PgConnection, keep: Duration) -> sqlx::Result<u64> {
    let pruned = sqlx::query(sql!("prune"));
    Ok(pruned.bind(interval(keep)).bind(BATCH.cast_signed()).execute(conn).await?.rows_affected())
}

/// A payment is remembered for as long as a list could show it again, or it could settle a
/// second order.
pub async fn prune_payments(conn: &mut PgConnection, keep: Duration) -> sqlx::Result<u64> {
    let pruned = sqlx::query(
        "delete from reconciler.payments where ctid = any (array(
             select ctid from reconciler.payments p
             where changed_at < now() - greatest($1, interval '13 months')
               and not exists (
                   select from reconciler.transactions where reference = p.reference and kind = p.kind)
             limit $2))",
    );
    Ok(pruned.bind(interval(keep)).bind(BATCH.cast_signed()).execute(conn).await?.rows_affected())
}

/// Folds the tallies, and forgets old skipped rows, which are warned about anew if they remain.
pub async fn tidy(conn: &mut PgConnection) -> sqlx::Result<()> {
    sqlx::query(
        "with forgotten as (delete from reconciler.skipped where at < now() - interval '30 days'),
         folded as (
             delete from reconciler.tallies
             where (kind, status) in (
                 select kind, status from reconciler.tallies group by 1, 2 having count(*) > 1)
             returning *)
         insert into reconciler.tallies select kind, status, sum(count), sum(amount) from folded
         group by 1, 2",
    )
    .execute(conn)
    .await
    .map(drop)
}
