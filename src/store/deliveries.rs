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

/// Leases the due events that are first in line for their transaction. A final status waits for
/// its write-back, and nothing is sent about the sources in `dry_runs`.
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

pub async fn delivered(conn: &mut PgConnection, delivery: &Delivery) -> sqlx::Result<()> {
    sqlx::query("delete from reconciler.deliveries where event_id = $1")
        .bind(delivery.event_id)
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
pub async fn withdraw_held(conn: &mut PgConnection, id: TransactionId) -> sqlx::Result<()> {
    sqlx::query(
        "delete from reconciler.deliveries d using reconciler.events e
         where d.transaction_id = $1 and e.id = d.event_id and e.to_status <> 'pending'",
    )
    .bind(id)
    .execute(conn)
    .await
    .map(drop)
}
