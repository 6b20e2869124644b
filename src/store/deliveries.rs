//! The callback's outbox.

use std::time::Duration;

use sqlx::{FromRow, PgConnection};

use super::types::{counter, interval};
use crate::domain::{
    Time,
    status::{Review, Status},
    transaction::{Transaction, TransactionId},
};

#[derive(FromRow)]
pub struct Delivery {
    #[sqlx(flatten)]
    pub transaction: Transaction,
    pub event_id: i64,
    pub webhook_id: String,
    #[sqlx(try_from = "i32")]
    pub tries: u32,
    pub at: Time,
    pub from_status: Status,
    pub to_status: Status,
    pub event_review: Option<Review>,
    pub actor: String,
}

/// Nothing is sent about the sources in `dry_runs`.
pub async fn claim(
    conn: &mut PgConnection,
    dry_runs: &[String],
    most: usize,
    lease: Duration,
) -> sqlx::Result<Vec<Delivery>> {
    named!(
        query_as,
        sql!("claim_deliveries"),
        dry_runs,
        most = counter(most),
        lease = interval(lease)
    )
    .fetch_all(conn)
    .await
}

/// Returns how many it held, of the first `most` that are due.
pub async fn hold(conn: &mut PgConnection, dry_runs: &[String], most: u32) -> sqlx::Result<u64> {
    let hold = named!(query, sql!("hold_deliveries"), dry_runs, most = counter(most));
    Ok(hold.persistent(false).execute(conn).await?.rows_affected())
}

/// A delivery and a write-back each release what waited for them. This finds the rest, and returns
/// how many it had to look at.
pub async fn release(conn: &mut PgConnection, dry_runs: &[String]) -> sqlx::Result<u32> {
    let release = sqlx::query_scalar(
        "with released as (
             update reconciler.deliveries set held = false where event_id = any (array(
                 select event_id from reconciler.deliveries d
                 where held and not reconciler.must_wait(d, $1) for update skip locked)))
         select count(*)::integer from reconciler.deliveries where held",
    );
    release.bind(dry_runs).persistent(false).fetch_one(conn).await.map(i32::unsigned_abs)
}

pub async fn delivered(conn: &mut PgConnection, delivery: &Delivery) -> sqlx::Result<()> {
    named!(
        query,
        "with gone as (delete from reconciler.deliveries where event_id = :event)
         update reconciler.deliveries set held = false where event_id = (
             select min(event_id) from reconciler.deliveries
             where transaction_id = :transaction and event_id > :event)",
        event = delivery.event_id,
        transaction = delivery.transaction.id,
    )
    .execute(conn)
    .await
    .map(drop)
}

pub async fn retry(
    conn: &mut PgConnection,
    delivery: &Delivery,
    wait: Duration,
) -> sqlx::Result<()> {
    named!(
        query,
        "update reconciler.deliveries set next_attempt_at = now() + :wait
         where event_id = :event and attempts = :tries",
        wait = interval(wait),
        event = delivery.event_id,
        tries = counter(delivery.tries),
    )
    .execute(conn)
    .await
    .map(drop)
}

/// A final status that was taken back before it could be written must not be announced.
pub async fn withdraw_held(
    conn: &mut PgConnection,
    id: TransactionId,
    from: Status,
    to: Status,
) -> sqlx::Result<()> {
    sqlx::query(
        "delete from reconciler.deliveries d using reconciler.events e
         where d.transaction_id = $1 and e.id = d.event_id and e.to_status <> 'pending'
             and (e.to_status = $2 or $3 = 'pending')",
    )
    .bind(id)
    .bind(from)
    .bind(to)
    .execute(conn)
    .await
    .map(drop)
}
