//! What each VA number or link still lacks of its list.

use std::collections::HashMap;

use serde::Serialize;
use sqlx::{FromRow, PgConnection, types::Json};

use super::catch_up::Need;
use crate::{
    gateway::priority::FRESH_FOR,
    model::{
        Time,
        channel::AccountChannel,
        entry::Number,
        margins::SKEW,
        reading::Goal,
        span::{LIST_RETENTION, Span},
        transaction::AccountId,
    },
};

/// What matching found a number to lack.
#[derive(Serialize)]
pub struct ReadingNeed {
    pub number: Number,
    pub unread_from: Option<Time>,
    /// When its youngest open order began.
    pub fresh_since: Option<Time>,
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

/// Whether anything waits for the list to be read whole up to now.
pub async fn needs_thorough_round(
    conn: &mut PgConnection,
    channel: &AccountChannel,
    default: &AccountId,
) -> sqlx::Result<bool> {
    let AccountChannel { kind, account } = channel;
    named!(
        query_scalar,
        "select exists (
             select from reconciler.numbers
             where kind = :kind and account_id = :account and awaits_head)
         or exists (
             select from reconciler.transactions t
             where reconciler.waits_in(t, :kind, :spellings) and next_check_at <= now()
                 and (status <> 'pending' or expires_at > created_at and expires_at + :skew <= now()))",
        kind,
        account,
        spellings = channel.spellings(default),
        skew = SKEW,
    )
    .persistent(false)
    .fetch_one(conn)
    .await
}

pub async fn save_needs(
    conn: &mut PgConnection,
    channel: &AccountChannel,
    needs: &[ReadingNeed],
) -> sqlx::Result<()> {
    let AccountChannel { kind, account } = channel;
    let save = named!(query, sql!("save_needs"), kind, account, needs = Json(needs));
    save.persistent(false).execute(conn).await.map(drop)
}

pub async fn needs(conn: &mut PgConnection, channel: &AccountChannel) -> sqlx::Result<Vec<Need>> {
    #[derive(FromRow)]
    struct Row {
        number: Option<Number>,
        unread_from: Option<Time>,
        again_from: Option<Time>,
        again_to: Option<Time>,
        due: bool,
        fresh: bool,
        failed: bool,
        read_from: Option<Time>,
    }
    let AccountChannel { kind, account } = channel;
    let rows = named!(query_as, sql!("needs"), kind, account, fresh_for = FRESH_FOR)
        .fetch_all(conn)
        .await?;
    let need =
        |Row { number, unread_from, again_from, again_to, due, fresh, failed, read_from }| {
            let again = again_from.zip(again_to).map(|(from, to)| Span { from, to });
            Need { number, unread_from, again, due, fresh, failed, read_from }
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
    let FinishedReading { began_at, span, number, head } = finished;
    named!(
        query,
        sql!("meet_needs"),
        kind = channel.kind,
        account = &channel.account,
        began_at,
        from = span.map(|span| span.from),
        to = span.map(|span| span.to),
        number,
        of_head = head,
        earliest = began_at - LIST_RETENTION
    )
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
    let AccountChannel { kind, account } = channel;
    let (again_from, again_to) = again.map(|span| (span.from, span.to)).unzip();
    named!(query_scalar, sql!("fail_needs"), kind, account, number, before, again_from, again_to)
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

pub async fn add_own_span(
    conn: &mut PgConnection,
    channel: &AccountChannel,
    number: &Number,
    span: Span,
) -> sqlx::Result<()> {
    let (AccountChannel { kind, account }, Span { from, to }) = (channel, span);
    named!(query, sql!("add_own_span"), kind, account, number, from, to)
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
    let AccountChannel { kind, account } = channel;
    let rows: Vec<Row> = named!(
        query_as,
        "select number, read_from, read_to, read_again_at from reconciler.numbers
         where kind = :kind and account_id = :account and number = any (:numbers)",
        kind,
        account,
        numbers,
    )
    .fetch_all(conn)
    .await?;
    let readings = rows.into_iter().map(|(number, from, to, again_at)| {
        (number, OwnReading { span: from.zip(to).map(|(from, to)| Span { from, to }), again_at })
    });
    Ok(readings.collect())
}

/// Has a number's entries read from `from` on, as background work. Returns whether a reading for
/// it has failed.
pub async fn want_read(
    conn: &mut PgConnection,
    channel: &AccountChannel,
    number: &Number,
    from: Time,
) -> sqlx::Result<bool> {
    let AccountChannel { kind, account } = channel;
    named!(
        query_scalar,
        "insert into reconciler.numbers as n (kind, account_id, number, unread_from)
         values (:kind, :account, :number, :from)
         on conflict (kind, account_id, number) do update
             set unread_from = least(n.unread_from, excluded.unread_from)
         returning failures > 0",
        kind,
        account,
        number,
        from,
    )
    .fetch_one(conn)
    .await
}
