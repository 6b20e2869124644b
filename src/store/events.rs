//! Single events, for a `then` that is told of the one that it runs for.

use sqlx::{FromRow, PgConnection, types::Json};

use super::save::Event;
use crate::domain::{status::Status, transaction::Transaction};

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
