//! The merchant's pending rows that cannot be tracked.

use serde::Serialize;
use sqlx::{PgConnection, types::Json};

use crate::{
    db::types::counter,
    model::{source_link::Fingerprint, text::Text},
};

/// Discovery does not read it again until its fingerprint changes, but for a review now and then.
#[derive(Serialize)]
pub struct Skipped<'a> {
    pub key: &'a str,
    pub fingerprint: Option<&'a Fingerprint>,
    pub problem: &'a Text,
}

/// Returns the keys of those that are news.
pub async fn note(
    conn: &mut PgConnection,
    source: &str,
    rows: &[Skipped<'_>],
) -> sqlx::Result<Vec<String>> {
    let note = named!(query_scalar, sql!("skip"), source, rows = Json(rows));
    note.persistent(false).fetch_all(conn).await
}

/// Some of their keys, at random.
pub async fn sample(
    conn: &mut PgConnection,
    source: &str,
    most: usize,
) -> sqlx::Result<Vec<String>> {
    let keys = sqlx::query_scalar(
        "select source_key from reconciler.skipped where source = $1 order by random() limit $2",
    );
    keys.bind(source).bind(counter(most)).fetch_all(conn).await
}

pub async fn forget(conn: &mut PgConnection, source: &str, keys: &[String]) -> sqlx::Result<()> {
    let forget =
        sqlx::query("delete from reconciler.skipped where source = $1 and source_key = any ($2)");
    forget.bind(source).bind(keys).execute(conn).await.map(drop)
}
