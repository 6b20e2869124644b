//! Which lists are waited on, who is reading each, and what has been read whole.

use std::time::Duration;

use sqlx::{FromRow, PgConnection, Row, types::Json};

use super::{
    queue::{Budget, ClaimFilter, LeaseTerms},
    statements::CLAIM_PAGE,
    types::{accounts, counter, interval},
};
use crate::domain::{
    Time,
    kind::Kind,
    lists::{Head, MEMORY, Reader, Reading, Span},
    pause::AccountChannel,
    transaction::{AccountId, Revision},
};

/// A reader that has work, and is not paused.
#[derive(FromRow)]
pub struct WaitingList {
    pub kind: Kind,
    pub account_id: AccountId,
    pub reader: Reader,
    pub pending: bool,
    pub due: bool,
    pub due_at: Time,
    pub next_page_at: Option<Time>,
    /// No replica holds it, and its rest is over.
    pub free: bool,
    /// It has had a round since the `ClaimFilter`'s `due_by`.
    pub done: bool,
    pub under_way: bool,
    /// A replica is fetching a page.
    pub leased: bool,
    pub read_before: bool,
    /// QRIS rows that come due within one interval.
    #[sqlx(try_from = "i64")]
    pub soon: usize,
}

/// A lease on one page of a list.
#[derive(Clone)]
pub struct PageLease {
    pub channel: AccountChannel,
    pub reader: Reader,
    pub reading: Option<Reading>,
    pub probe: bool,
    lease: Revision,
}

/// How much of a list is in our copy.
#[derive(Default)]
pub struct Progress {
    /// Oldest first.
    pub spans: Vec<Span>,
    pub last_round: Option<Span>,
    /// When the last round began that read the list to its end.
    pub whole_at: Option<Time>,
    pub pages: Option<u32>,
}

impl Progress {
    pub fn head(&self) -> Option<Head> {
        Some(Head { whole: *self.spans.last()?, last_round: self.last_round? })
    }
}

/// Counts `soon` no further than `most`.
pub async fn awaited(
    conn: &mut PgConnection,
    filter: &ClaimFilter,
    qris_interval: Duration,
    most: usize,
) -> sqlx::Result<Vec<WaitingList>> {
    let (accounts, all_but) = accounts(&filter.accounts);
    sqlx::query_as(sql!("awaited_lists"))
        .bind(&filter.default_account)
        .bind(accounts)
        .bind(all_but)
        .bind(interval(qris_interval))
        .bind(filter.due_by)
        .bind(counter(most))
        .fetch_all(conn)
        .await
}

pub async fn claim(
    conn: &mut PgConnection,
    channel: &AccountChannel,
    reader: Reader,
    lease: &LeaseTerms,
    list_interval: Duration,
) -> sqlx::Result<(Budget, Option<PageLease>)> {
    let row = sqlx::query(CLAIM_PAGE.as_str())
        .bind(channel.kind)
        .bind(&channel.account)
        .bind(interval(lease.lead))
        .bind(lease.spacing)
        .bind(interval(lease.length + list_interval))
        .bind(reader)
        .fetch_one(conn)
        .await?;
    let slots = Budget::from_row(&row)?;
    let Some(lease) = row.try_get("lease")? else { return Ok((slots, None)) };
    // A reading that another release left in another form is begun again.
    let reading = row.try_get::<Json<Reading>, _>("reading").ok().map(|reading| reading.0);
    let probe = row.try_get("probe")?;
    Ok((slots, Some(PageLease { channel: channel.clone(), reader, reading, probe, lease })))
}

/// Stores where the reading stands and gives the lease up for `rest`. Returns whether the lease
/// was still ours; if not, nothing is stored.
pub async fn release(
    conn: &mut PgConnection,
    page: &PageLease,
    next: Option<&Reading>,
    rest: Duration,
) -> sqlx::Result<bool> {
    let released = named!(
        query,
        "update reconciler.readers
         set lease = lease + 1, leased = false, next_page_at = now() + :rest, reading = :next
         where kind = :kind and account_id = :account and reader = :reader and lease = :lease",
        rest = interval(rest),
        next = next.map(Json),
        kind = page.channel.kind,
        account = &page.channel.account,
        reader = page.reader,
        lease = page.lease,
    );
    Ok(released.execute(conn).await?.rows_affected() == 1)
}

pub async fn progress(conn: &mut PgConnection, channel: &AccountChannel) -> sqlx::Result<Progress> {
    let rows = sqlx::query(
        "select * from reconciler.lists left join reconciler.spans using (kind, account_id)
         where kind = $1 and account_id = $2 order by read_from",
    );
    let mut progress = Progress::default();
    for row in rows.bind(channel.kind).bind(&channel.account).fetch_all(conn).await? {
        let span = |from, to| -> sqlx::Result<_> {
            let ends = row.try_get::<Option<Time>, _>(from)?.zip(row.try_get(to)?);
            Ok(ends.map(|(from, to)| Span { from, to }))
        };
        progress.spans.extend(span("read_from", "read_to")?);
        progress.last_round = span("looked_at", "finished_at")?;
        progress.whole_at = row.try_get("whole_at")?;
        progress.pages = row.try_get::<Option<i32>, _>("pages")?.map(i32::unsigned_abs);
    }
    Ok(progress)
}

/// Notes the list's length if it is given, and keeps its other reader from storing anything until
/// the transaction ends.
pub async fn lock(
    conn: &mut PgConnection,
    channel: &AccountChannel,
    pages: Option<u64>,
) -> sqlx::Result<()> {
    let AccountChannel { kind, account } = channel;
    named!(
        query,
        "insert into reconciler.lists as l (kind, account_id, pages)
         values (:kind, :account, :pages)
         on conflict (kind, account_id) do update set pages = :pages
         where l.pages is distinct from coalesce(:pages, l.pages)",
        kind,
        account,
        pages = pages.map(counter),
    )
    .execute(conn)
    .await
    .map(drop)
}

/// Call it under `lock`.
pub async fn add_span(
    conn: &mut PgConnection,
    channel: &AccountChannel,
    span: Span,
) -> sqlx::Result<()> {
    let (AccountChannel { kind, account }, Span { from, to }) = (channel, span);
    named!(query, sql!("add_span"), kind, account, from, to, forget_before = to - MEMORY)
        .execute(conn)
        .await
        .map(drop)
}

/// `whole`: the round read the list to its end.
pub async fn end_round(
    conn: &mut PgConnection,
    channel: &AccountChannel,
    began_at: Time,
    whole: bool,
) -> sqlx::Result<()> {
    let AccountChannel { kind, account } = channel;
    named!(
        query,
        "update reconciler.lists
         set looked_at = :began_at, finished_at = now(),
             whole_at = case when :whole then :began_at else whole_at end
         where kind = :kind and account_id = :account",
        kind,
        account,
        began_at,
        whole,
    )
    .execute(conn)
    .await
    .map(drop)
}
