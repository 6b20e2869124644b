//! What the audit has read of each list, and asked about singly.

use std::collections::HashMap;

use sqlx::{FromRow, PgConnection, Row, postgres::PgRow, types::Json};

use crate::{
    db::types::counter,
    gateway::store::waiting,
    model::{Time, channel::AccountChannel, reading::Reading, span::Span},
};

pub struct Stretch {
    pub id: i64,
    pub span: Span,
    pub began_at: Time,
    pub is_finished: bool,
    /// Where one that is not has got to.
    pub reading: Option<Reading>,
    pub skipped: i32,
}

impl FromRow<'_, PgRow> for Stretch {
    fn from_row(row: &PgRow) -> sqlx::Result<Self> {
        Ok(Self {
            id: row.try_get("id")?,
            span: Span { from: row.try_get("read_from")?, to: row.try_get("read_to")? },
            began_at: row.try_get("began_at")?,
            is_finished: row.try_get("is_finished")?,
            reading: waiting::reading(row),
            skipped: row.try_get("skipped")?,
        })
    }
}

/// Those that end after `from`.
pub async fn stretches(
    conn: &mut PgConnection,
    channel: &AccountChannel,
    from: Time,
) -> sqlx::Result<Vec<Stretch>> {
    let query = sqlx::query_as(
        "select *, reading is null as is_finished from reconciler.audit_readings
         where kind = $1 and account_id = $2 and read_to >= $3 order by id",
    );
    query.bind(channel.kind).bind(&channel.account).bind(from).fetch_all(conn).await
}

pub async fn begin(
    conn: &mut PgConnection,
    channel: &AccountChannel,
    span: Span,
    reading: &Reading,
) -> sqlx::Result<i64> {
    named!(
        query_scalar,
        "insert into reconciler.audit_readings
             (kind, account_id, read_from, read_to, began_at, reading)
         values (:kind, :account, :from, :to, :began_at, :reading) returning id",
        kind = channel.kind,
        account = &channel.account,
        from = span.from,
        to = span.to,
        began_at = reading.began_at,
        reading = Json(reading),
    )
    .fetch_one(conn)
    .await
}

/// With no `next` it is finished.
pub async fn advance(
    conn: &mut PgConnection,
    id: i64,
    next: Option<&Reading>,
    skipped: usize,
) -> sqlx::Result<()> {
    let advance = sqlx::query(
        "update reconciler.audit_readings set reading = $2, skipped = skipped + $3 where id = $1",
    );
    advance.bind(id).bind(next.map(Json)).bind(counter(skipped)).execute(conn).await.map(drop)
}

#[derive(Clone, Copy)]
pub struct Ask {
    pub at: Time,
    pub failed: bool,
}

pub async fn asks(
    conn: &mut PgConnection,
    channel: &AccountChannel,
    references: &[String],
) -> sqlx::Result<HashMap<String, Ask>> {
    let query = sqlx::query_as(
        "select a.reference, asked_at, failed
         from unnest($3::text[]) as wanted (reference), lateral (
             select * from reconciler.audit_asks
             where (reference, kind, account_id) = (wanted.reference, $1, $2) offset 0) as a",
    );
    let rows =
        query.bind(channel.kind).bind(&channel.account).bind(references).fetch_all(conn).await?;
    Ok(rows.into_iter().map(|(reference, at, failed)| (reference, Ask { at, failed })).collect())
}

pub async fn note_ask(
    conn: &mut PgConnection,
    channel: &AccountChannel,
    reference: &str,
    failed: bool,
) -> sqlx::Result<()> {
    let note = sqlx::query(
        "insert into reconciler.audit_asks values ($3, $1, $2, clock_timestamp(), $4)
         on conflict (reference, kind, account_id) do update
         set asked_at = excluded.asked_at, failed = $4",
    );
    note.bind(channel.kind)
        .bind(&channel.account)
        .bind(reference)
        .bind(failed)
        .execute(conn)
        .await
        .map(drop)
}

pub async fn forget_old(conn: &mut PgConnection) -> sqlx::Result<()> {
    let forget = sqlx::query(
        "with asks as (
             delete from reconciler.audit_asks where asked_at < now() - interval '100 days')
         delete from reconciler.audit_readings
         where read_to < now() - interval '1 year'
             or reading is not null and began_at < now() - interval '1 day'",
    );
    forget.execute(conn).await.map(drop)
}
