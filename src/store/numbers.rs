//! The VA numbers and links that are to be matched, and what each still lacks of its list.

use std::{collections::HashMap, time::Duration};

use serde::Serialize;
use sqlx::{FromRow, PgConnection, types::Json};

use super::types::{counter, interval};
use crate::domain::{
    Time,
    invoice::Number,
    kind::Kind,
    lists::{Goal, MEMORY, Need, Span},
    pause::AccountChannel,
    transaction::AccountId,
};

/// One note that a number has changed.
#[derive(FromRow)]
pub struct ChangedNumber {
    pub id: i64,
    pub kind: Kind,
    /// Empty for the default account.
    pub account_id: AccountId,
    pub number: Number,
    /// Only a check has come due, or a reading has ended.
    pub routine: bool,
}

/// What matching found a number to lack.
#[derive(Serialize)]
pub struct ReadingNeed {
    pub number: Number,
    pub unread_from: Option<Time>,
    pub again_from: Option<Time>,
    pub again_to: Option<Time>,
    pub again_at: Option<Time>,
    /// It can be decided after the next thorough round.
    pub awaits_head: bool,
}

/// What has been read for one number alone.
#[derive(Clone, Copy, Default)]
pub struct OwnReading {
    pub span: Option<Span>,
    pub again_at: Option<Time>,
}

/// Takes up to `most` notes, news first, and keeps other replicas from them for `lease`.
pub async fn take_changed(
    conn: &mut PgConnection,
    most: usize,
    lease: Duration,
) -> sqlx::Result<Vec<ChangedNumber>> {
    sqlx::query_as(
        "update reconciler.changed_numbers set due_at = now() + $2
         where id = any (array(
             select id from reconciler.changed_numbers where due_at <= now()
             order by routine, id limit $1 for update skip locked))
         returning id, kind, reconciler.trimmed(account_id) as account_id, number, routine",
    )
    .bind(counter(most))
    .bind(interval(lease))
    .fetch_all(conn)
    .await
}

pub async fn forget_changed(conn: &mut PgConnection, ids: &[i64]) -> sqlx::Result<()> {
    let forget = sqlx::query("delete from reconciler.changed_numbers where id = any ($1)");
    forget.bind(ids).execute(conn).await.map(drop)
}

/// Makes notes that were taken too early due again.
pub async fn return_changed(conn: &mut PgConnection, ids: &[i64]) -> sqlx::Result<()> {
    let give_back =
        sqlx::query("update reconciler.changed_numbers set due_at = now() where id = any ($1)");
    give_back.bind(ids).execute(conn).await.map(drop)
}

pub async fn queue(
    conn: &mut PgConnection,
    channel: &AccountChannel,
    number: &Number,
) -> sqlx::Result<()> {
    let queue = sqlx::query(
        "insert into reconciler.changed_numbers (kind, account_id, number) values ($1, $2, $3)",
    );
    queue.bind(channel.kind).bind(&channel.account).bind(number).execute(conn).await.map(drop)
}

/// Queues the numbers of the channel's rows that are due by `due_by`.
pub async fn queue_due(
    conn: &mut PgConnection,
    channel: &AccountChannel,
    default: &AccountId,
    due_by: Time,
) -> sqlx::Result<()> {
    sqlx::query(concat!(
        "insert into reconciler.changed_numbers (kind, account_id, number, routine)
         select $1, $3, reference, true from reconciler.transactions t where ",
        listed!(),
        " and next_check_at <= $4
         except select kind, account_id, number, routine from reconciler.changed_numbers
         where due_at <= now()"
    ))
    .bind(channel.kind)
    .bind(channel.spellings(default))
    .bind(&channel.account)
    .bind(due_by)
    .persistent(false)
    .execute(conn)
    .await
    .map(drop)
}

/// Whether anything waits for the list to be read whole up to now.
pub async fn await_proof(
    conn: &mut PgConnection,
    channel: &AccountChannel,
    default: &AccountId,
) -> sqlx::Result<bool> {
    sqlx::query_scalar(concat!(
        "select exists (
             select from reconciler.numbers where kind = $1 and account_id = $3 and awaits_head)
         or exists (select from reconciler.transactions t where ",
        listed!(),
        " and next_check_at <= now()
             and (status <> 'pending' or expires_at + interval '1 minute' <= now()))"
    ))
    .bind(channel.kind)
    .bind(channel.spellings(default))
    .bind(&channel.account)
    .persistent(false)
    .fetch_one(conn)
    .await
}

pub async fn save_needs(
    conn: &mut PgConnection,
    channel: &AccountChannel,
    needs: &[ReadingNeed],
) -> sqlx::Result<()> {
    let save = sqlx::query(sql!("save_needs")).bind(channel.kind).bind(&channel.account);
    save.bind(Json(needs)).persistent(false).execute(conn).await.map(drop)
}

/// Most pressing first: what has not failed, what a number waits for, what is recent.
pub async fn needs(conn: &mut PgConnection, channel: &AccountChannel) -> sqlx::Result<Vec<Need>> {
    type Row = (Option<Number>, Option<Time>, Option<Time>, Option<Time>, bool, bool, Option<Time>);
    let rows: Vec<Row> = sqlx::query_as(
        "select nullif(number, ''), unread_from, again_from, again_to, reconciler.is_due(n),
             failures > 0, case when read_to >= (
                 select max(read_from) from reconciler.spans where kind = $1 and account_id = $2)
             then read_from end
         from reconciler.numbers n
         where kind = $1 and account_id = $2 and (unread_from is not null or again_at is not null)
             and coalesce(retry_at <= now(), true)
         order by 5 desc, failures, number = '', coalesce(unread_from, again_from) desc
         limit 20000",
    )
    .bind(channel.kind)
    .bind(&channel.account)
    .fetch_all(conn)
    .await?;
    let need = |(number, unread_from, from, to, due, failed, read_from): Row| {
        let again = from.zip(to).map(|(from, to)| Span { from, to });
        Need { number, unread_from, again, due, failed, read_from }
    };
    Ok(rows.into_iter().map(need).collect())
}

/// What a reading that has ended did for the numbers that wait.
#[derive(Clone, Copy)]
pub struct FinishedReading<'a> {
    pub began_at: Time,
    /// What it has just read, of `number` or else of the whole list.
    pub span: Option<Span>,
    pub number: Option<&'a Number>,
    pub head: bool,
}

/// Clears the needs that are met, and queues their numbers.
pub async fn meet_needs(
    conn: &mut PgConnection,
    channel: &AccountChannel,
    finished: FinishedReading<'_>,
) -> sqlx::Result<()> {
    sqlx::query(sql!("meet_needs"))
        .bind(channel.kind)
        .bind(&channel.account)
        .bind(finished.began_at)
        .bind(finished.span.map(|span| span.from))
        .bind(finished.span.map(|span| span.to))
        .bind(finished.number)
        .bind(finished.head)
        .bind(finished.began_at - MEMORY)
        .execute(conn)
        .await
        .map(drop)
}

/// Puts off the needs that a failed reading was for, and returns their numbers.
pub async fn fail_needs(
    conn: &mut PgConnection,
    channel: &AccountChannel,
    goal: &Goal,
) -> sqlx::Result<Vec<Number>> {
    let (number, before, again) = match goal {
        Goal::Number { number, .. } => (Some(number), None, None),
        Goal::Gap { span, .. } => (None, Some(span.to), None),
        Goal::Again(span) => (None, None, Some(*span)),
        Goal::Head { .. } | Goal::Shortcut { .. } => return Ok(Vec::new()),
    };
    sqlx::query_scalar(sql!("fail_needs"))
        .bind(channel.kind)
        .bind(&channel.account)
        .bind(number)
        .bind(before)
        .bind(again.map(|span| span.from))
        .bind(again.map(|span| span.to))
        .fetch_all(conn)
        .await
}

/// Has the gaps between the list's spans filled, if there are any.
pub async fn need_gaps(conn: &mut PgConnection, channel: &AccountChannel) -> sqlx::Result<()> {
    let need = sqlx::query(
        "insert into reconciler.numbers as n (kind, account_id, number, unread_from)
         select $1, $2, '', min(read_to) from reconciler.spans where kind = $1 and account_id = $2
         having count(*) > 1
         on conflict (kind, account_id, number) do update set unread_from = excluded.unread_from
         where n.unread_from is distinct from excluded.unread_from",
    );
    need.bind(channel.kind).bind(&channel.account).execute(conn).await.map(drop)
}

/// Notes that one number has been read over `span`. It is joined to an earlier span that meets it
/// and the list's newest, and otherwise replaces that.
pub async fn add_own_span(
    conn: &mut PgConnection,
    channel: &AccountChannel,
    number: &Number,
    span: Span,
) -> sqlx::Result<()> {
    sqlx::query(
        "insert into reconciler.numbers as n (kind, account_id, number, read_from, read_to)
         values ($1, $2, $3, $4, $5)
         on conflict (kind, account_id, number) do update
         set failures = 0, (read_from, read_to) = (
             select case when joined then least(n.read_from, $4) else $4 end,
                 case when joined then greatest(n.read_to, $5) else $5 end
             from (select n.read_to >= max(read_from)
                       and n.read_from <= $5 and $4 <= n.read_to as joined
                   from reconciler.spans where kind = $1 and account_id = $2) as earlier)",
    )
    .bind(channel.kind)
    .bind(&channel.account)
    .bind(number)
    .bind(span.from)
    .bind(span.to)
    .execute(conn)
    .await
    .map(drop)
}

pub async fn own_readings(
    conn: &mut PgConnection,
    channel: &AccountChannel,
    numbers: &[Number],
) -> sqlx::Result<HashMap<Number, OwnReading>> {
    type Row = (Number, Option<Time>, Option<Time>, Option<Time>);
    let rows: Vec<Row> = sqlx::query_as(
        "select number, read_from, read_to, read_again_at from reconciler.numbers
         where kind = $1 and account_id = $2 and number = any ($3)",
    )
    .bind(channel.kind)
    .bind(&channel.account)
    .bind(numbers)
    .fetch_all(conn)
    .await?;
    let readings = rows.into_iter().map(|(number, from, to, again_at)| {
        (number, OwnReading { span: from.zip(to).map(|(from, to)| Span { from, to }), again_at })
    });
    Ok(readings.collect())
}
