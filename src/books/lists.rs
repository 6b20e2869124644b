//! Where the reading of each list stands, and what has been read whole.

use std::time::Duration;

use sqlx::{PgConnection, Row, types::Json};

use crate::{
    db::types::{count, counter, interval},
    gateway::store::claims::PageLease,
    model::{
        Time,
        channel::AccountChannel,
        reading::{Head, Reading},
        span::{LIST_RETENTION, Span},
    },
};

/// How much of a list is in our copy.
#[derive(Default)]
pub struct Progress {
    /// Oldest first.
    pub spans: Vec<Span>,
    pub last_round: Option<Span>,
    /// When the last round began that read the list to its end.
    pub whole_at: Option<Time>,
    pub pages: Option<u32>,
    changes_at: Option<Time>,
    quiet_rounds: u32,
}

impl Progress {
    pub fn head(&self) -> Option<Head> {
        let (whole, last_round) = (*self.spans.last()?, self.last_round?);
        let changes_at = self.changes_at.unwrap_or(last_round.from);
        Some(Head { whole, last_round, changes_at, quiet_rounds: self.quiet_rounds })
    }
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
        progress.changes_at = row.try_get("changes_at")?;
        progress.quiet_rounds = count(&row, "quiet_rounds")?;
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
    named!(query, sql!("add_span"), kind, account, from, to, forget_before = to - LIST_RETENTION)
        .execute(conn)
        .await
        .map(drop)
}

/// `whole`: the round read the list to its end. `quiet`: it saw no changes to old entries.
pub async fn end_round(
    conn: &mut PgConnection,
    channel: &AccountChannel,
    began_at: Time,
    whole: bool,
    quiet: bool,
) -> sqlx::Result<()> {
    let AccountChannel { kind, account } = channel;
    named!(
        query,
        "update reconciler.lists
         set looked_at = :began_at, finished_at = now(),
             whole_at = case when :whole then :began_at else whole_at end,
             changes_at = case when :quiet then coalesce(changes_at, looked_at) else :began_at end,
             quiet_rounds = case when :quiet then quiet_rounds + 1 else 0 end
         where kind = :kind and account_id = :account",
        kind,
        account,
        began_at,
        whole,
        quiet,
    )
    .execute(conn)
    .await
    .map(drop)
}
