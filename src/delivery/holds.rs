//! The holds on the endpoints that the fleet sends to.

use std::time::Duration;

use sqlx::PgConnection;

use crate::{db::types::interval, model::Time};

/// The callback's name. A webhook handler goes by its address, without the query.
pub const CALLBACK: &str = "callback";

/// No replica sends anything to it for this long.
pub async fn hold(conn: &mut PgConnection, name: &str, span: Duration) -> sqlx::Result<()> {
    let hold = sqlx::query(
        "insert into reconciler.endpoints as e values ($1, now() + $2)
         on conflict (name) do update set held_until = greatest(e.held_until, now() + $2)",
    );
    hold.bind(name).bind(interval(span)).execute(conn).await.map(drop)
}

pub async fn lift_hold(conn: &mut PgConnection, name: &str) -> sqlx::Result<()> {
    let lift = sqlx::query("delete from reconciler.endpoints where name = $1");
    lift.bind(name).execute(conn).await.map(drop)
}

pub async fn held_until(conn: &mut PgConnection, name: &str) -> sqlx::Result<Option<Time>> {
    let held = "select held_until from reconciler.endpoints where name = $1 and held_until > now()";
    sqlx::query_scalar(held).bind(name).fetch_optional(conn).await
}
