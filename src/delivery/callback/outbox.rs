//! The callback's outbox.

use std::time::Duration;

use serde::Serialize;
use sqlx::{FromRow, PgConnection};

use crate::{
    db::types::{counter, interval},
    model::{
        Time,
        status::{Review, Status},
        text::Text,
        transaction::{Transaction, TransactionId},
    },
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
    error: &Text,
) -> sqlx::Result<()> {
    named!(
        query,
        "update reconciler.deliveries
         set next_attempt_at = now() + :wait, last_error = :error, is_being_sent = false,
             strikes = strikes + 1
         where event_id = :event and attempts = :tries",
        wait = interval(wait),
        error,
        event = delivery.event_id,
        tries = counter(delivery.tries),
    )
    .execute(conn)
    .await
    .map(drop)
}

/// The app has accepted an event. Those that it had refused twice since the last were waiting out
/// its absence, and are due now. One that it refuses while it takes others goes on backing off.
pub async fn app_is_back(conn: &mut PgConnection) -> sqlx::Result<()> {
    let release = sqlx::query(
        "update reconciler.deliveries
         set strikes = 0,
             next_attempt_at = least(next_attempt_at, case when strikes > 1 then now() end)
         where event_id = any (array(
             select event_id from reconciler.deliveries
             where strikes > 0 and not is_being_sent for update skip locked))",
    );
    release.persistent(false).execute(conn).await.map(drop)
}

#[derive(FromRow, Serialize)]
pub struct WaitingCallback {
    pub event_id: i64,
    pub attempts: i32,
    pub last_error: Option<Text>,
    /// `None` while it waits for a write-back, or for the end of a dry run.
    pub next_attempt_at: Option<Time>,
}

/// The first of a row's events that have not been accepted.
pub async fn waiting(
    conn: &mut PgConnection,
    id: TransactionId,
) -> sqlx::Result<Option<WaitingCallback>> {
    let query = sqlx::query_as(
        "select event_id, attempts, last_error,
             case when not held and not reconciler.must_wait(d, '{}')
                 then greatest(next_attempt_at, held_until) end as next_attempt_at
         from reconciler.deliveries d left join reconciler.endpoints on name = 'callback'
         where transaction_id = $1 order by event_id limit 1",
    );
    query.bind(id).fetch_optional(conn).await
}

pub async fn are_queued(conn: &mut PgConnection) -> sqlx::Result<bool> {
    sqlx::query_scalar("select callbacks from reconciler.fleet").fetch_one(conn).await
}

/// Makes a row's waiting events due now. With none, it queues again the event that gave the row its
/// status, and those since. Returns how many are waiting then.
pub async fn send_again(conn: &mut PgConnection, id: TransactionId) -> sqlx::Result<i64> {
    named!(query_scalar, sql!("send_again"), id).fetch_one(conn).await
}
