//! Single events, for a `then` that is told of the one that it runs for.

use sqlx::{FromRow, PgConnection, types::Json};

use super::save::Event;
use crate::model::{
    status::Status,
    transaction::{Transaction, TransactionId},
};

#[derive(FromRow)]
pub struct StatusEvent {
    pub id: i64,
    pub from_status: Status,
    pub actor: String,
}

/// Stores the event that gives `row` its status and no flag, ahead of the row itself.
pub async fn record(conn: &mut PgConnection, row: &Transaction, event: &Event) -> sqlx::Result<()> {
    named!(
        query,
        "insert into reconciler.events (transaction_id, from_status, to_status, actor, evidence)
         values (:id, :from, :to, :actor, :evidence)",
        id = row.id,
        from = event.from,
        to = row.status,
        actor = event.actor.to_string(),
        evidence = Json(&event.evidence),
    )
    .execute(conn)
    .await
    .map(drop)
}

/// The event that gave `row` its status. A row that an app inserted as final has none.
pub async fn of_status(
    conn: &mut PgConnection,
    row: &Transaction,
) -> sqlx::Result<Option<StatusEvent>> {
    let query = sqlx::query_as(
        "select id, from_status, actor from reconciler.events
         where transaction_id = $1 and from_status <> to_status order by id desc limit 1",
    );
    query.bind(row.id).fetch_optional(conn).await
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
