//! A source's `time_zone` is its session's for as long as its own SQL runs. Its expressions,
//! triggers, defaults and `then` therefore all see the times that its app does.

use sqlx::PgConnection;

use crate::config::{Source, Zone};

pub(super) async fn in_zone<T, E: From<sqlx::Error>>(
    conn: &mut PgConnection,
    source: &Source,
    work: impl AsyncFnOnce(&mut PgConnection) -> Result<T, E>,
) -> Result<T, E> {
    let zone = source.time_zone().filter(|zone| *zone != Zone::UTC);
    if let Some(zone) = zone {
        set(conn, zone).await?;
    }
    let result = work(conn).await;
    // This fails in a transaction that has, whose rollback undoes the setting too.
    let reset = if zone.is_some() { set(conn, Zone::UTC).await } else { Ok(()) };
    result.and_then(|value| Ok(reset.map(|()| value)?))
}

pub(super) async fn set(conn: &mut PgConnection, zone: Zone) -> sqlx::Result<()> {
    let set = sqlx::query("select from set_config('timezone', $1, false)");
    set.bind(zone.0).execute(conn).await.map(drop)
}
