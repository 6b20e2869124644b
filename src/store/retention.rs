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

/// A payment, and an order that we do not track, is remembered for as long as a list could show
/// it again, and then for as long as its number has a row of ours.
pub async fn prune_payments(conn: &mut PgConnection, keep: Duration) -> sqlx::Result<u64> {
    let pruned = sqlx::query_scalar::<_, i64>(sql!("prune_payments")).bind(interval(keep));
    Ok(pruned.bind(BATCH.cast_signed()).fetch_one(conn).await?.unsigned_abs())
}

/// Folds the tallies. Forgets old skipped rows, which are warned about anew if they remain, and old
/// readings of one number, which are made again if they are needed.
pub async fn tidy(conn: &mut PgConnection) -> sqlx::Result<()> {
    sqlx::query(
        "with forgotten as (delete from reconciler.skipped where at < now() - interval '30 days'),
         read_long_ago as (
             delete from reconciler.numbers where ctid = any (array(
                 select ctid from reconciler.numbers
                 where unread_from is null and again_at is null and not awaits_head
                     and coalesce(read_to < now() - interval '30 days', true)
                     and coalesce(read_again_at < now() - interval '1 day', true)
                 for update skip locked))),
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
