//! The fleet's one clock.

use sqlx::PgConnection;

use crate::model::Time;

pub async fn now(conn: &mut PgConnection) -> sqlx::Result<Time> {
    sqlx::query_scalar("select clock_timestamp()").fetch_one(conn).await
}
