//! The merchant's side of an audit: a copy of its orders, which lasts for one run.

use serde::Serialize;
use sqlx::{FromRow, PgConnection, Row, postgres::PgRow, types::Json};

use super::{entries::order_key, runs::RunId};
use crate::{
    audit::rules::{Order, OrderState},
    db::types::{channel, counter},
    model::{
        Time,
        channel::AccountChannel,
        entry::Number,
        kind::Kind,
        merchant_row::MerchantRow,
        money::Amount,
        span::Span,
        transaction::{AccountId, Terms},
    },
    source::Pass,
};

stored_as_word!(OrderState);

impl FromRow<'_, PgRow> for Order {
    fn from_row(row: &PgRow) -> sqlx::Result<Self> {
        Ok(Self {
            key: order_key(row)?,
            reference: row.try_get("reference")?,
            state: row.try_get("state")?,
            word: row.try_get("word")?,
            name: row.try_get("name")?,
            amount: row.try_get("amount")?,
            created_at: row.try_get("created_at")?,
            expires_at: row.try_get("expires_at")?,
            options: row.try_get("options")?,
        })
    }
}

/// Deletes some of what runs `up_to` this one have left, and returns whether there was any.
pub async fn clear(conn: &mut PgConnection, up_to: RunId) -> sqlx::Result<bool> {
    let clear = sqlx::query(
        "delete from reconciler.audit_orders where id = any (array(
             select id from reconciler.audit_orders where run <= $1 limit 50000))",
    );
    Ok(clear.bind(up_to).persistent(false).execute(conn).await?.rows_affected() > 0)
}

/// The table is not logged, so a crash or a failover empties it. This row shows whether one has.
pub async fn leave_mark(conn: &mut PgConnection, run: RunId) -> sqlx::Result<()> {
    let mark = "insert into reconciler.audit_orders (run, origin, kind, account_id, reference)
        values ($1, 'entry', '', '', ' ')";
    sqlx::query(mark).bind(run).execute(conn).await.map(drop)
}

pub async fn require_mark(conn: &mut PgConnection, run: RunId) -> sqlx::Result<()> {
    let mark =
        sqlx::query("select from reconciler.audit_orders where (run, kind) = ($1, '') limit 1");
    let lost =
        || sqlx::Error::InvalidArgument("Postgres restarted under the audit; run it again".into());
    mark.bind(run).fetch_optional(conn).await?.map(drop).ok_or_else(lost)
}

/// The kinds and accounts of the rows that an app has added in `span`.
pub async fn own_channels(
    conn: &mut PgConnection,
    span: Span,
    default_account: &AccountId,
) -> sqlx::Result<Vec<AccountChannel>> {
    let query = named!(
        query,
        "select distinct kind, reconciler.account_of(t, :default_account) as account_id
         from reconciler.transactions t where created_at between :from and :to",
        default_account,
        from = span.from,
        to = span.to,
    );
    query.try_map(|row| channel(&row)).fetch_all(conn).await
}

/// Notes the references of `list`'s entries in `span`, as `kind`'s.
pub async fn add_entries(
    conn: &mut PgConnection,
    run: RunId,
    list: &AccountChannel,
    kind: Kind,
    span: Span,
) -> sqlx::Result<()> {
    named!(
        query,
        "insert into reconciler.audit_orders (run, origin, kind, account_id, reference, name)
         select :run, 'entry', :kind, :account,
             case when kind = :kind then reference else entry_id end,
             min(merchant_reference) filter (where status = 'success')
         from reconciler.payments
         where listed_at >= :from and listed_at < :to and kind = :list and account_id = :account
             and (coalesce(status in ('success', 'pending'), true)
                 or not reconciler.is_invoice(:kind))
         group by 5",
        run,
        kind,
        list = list.kind,
        account = &list.account,
        from = span.from,
        to = span.to,
    )
    .persistent(false)
    .execute(conn)
    .await
    .map(drop)
}

pub async fn add_ours(
    conn: &mut PgConnection,
    run: RunId,
    pass: Pass,
    span: Span,
    default_account: &AccountId,
) -> sqlx::Result<()> {
    let (pass, Span { from, to }) = (<&str>::from(pass), span);
    let add = named!(query, sql!("add_ours"), run, pass, from, to, default_account);
    add.persistent(false).execute(conn).await.map(drop)
}

#[derive(Serialize)]
pub struct Theirs<'a> {
    key: &'a str,
    kind: Kind,
    account_id: AccountId,
    reference: Number,
    state: &'static str,
    word: Option<&'a str>,
    name: Option<&'a str>,
    amount: Option<Amount>,
    created_at: Option<Time>,
    expires_at: Option<Time>,
    options: Option<&'a str>,
}

impl<'a> Theirs<'a> {
    pub fn new(key: &'a str, row: &'a MerchantRow, terms: &'a Terms, default: &AccountId) -> Self {
        Self {
            key,
            kind: terms.kind,
            account_id: terms.account_or(default),
            reference: terms.number(),
            state: OrderState::from(row.meaning).into(),
            word: row.merchant_status.as_deref(),
            name: terms.merchant_reference.as_deref(),
            amount: terms.amount,
            created_at: row.created_at,
            expires_at: terms.expires_at,
            options: terms.options.as_deref(),
        }
    }
}

pub async fn add_theirs(
    conn: &mut PgConnection,
    run: RunId,
    source: &str,
    rows: &[Theirs<'_>],
) -> sqlx::Result<()> {
    named!(query, sql!("add_theirs"), run, source, rows = Json(rows)).execute(conn).await.map(drop)
}

/// The merchant's row says what became of an order. Ours for it counts only as an earlier attempt,
/// or if theirs has gone.
pub async fn prefer_theirs(conn: &mut PgConnection, run: RunId) -> sqlx::Result<()> {
    named!(query, sql!("prefer_theirs"), run).persistent(false).execute(conn).await.map(drop)
}

/// The next references of a channel, in order. The empty one is left out.
pub async fn references(
    conn: &mut PgConnection,
    run: RunId,
    channel: &AccountChannel,
    after: &str,
    most: usize,
) -> sqlx::Result<Vec<String>> {
    let mut references: Vec<String> = named!(
        query_scalar,
        "select reference from reconciler.audit_orders
         where (run, kind, account_id) = (:run, :kind, :account) and reference > :after
         order by reference limit :most",
        run,
        kind = channel.kind,
        account = &channel.account,
        after,
        most = counter(most),
    )
    .fetch_all(conn)
    .await?;
    references.dedup();
    Ok(references)
}

pub async fn under(
    conn: &mut PgConnection,
    run: RunId,
    channel: &AccountChannel,
    references: &[String],
) -> sqlx::Result<Vec<Order>> {
    named!(
        query_as,
        "select o.* from unnest(:references::text[]) as wanted (reference), lateral (
             select * from reconciler.audit_orders
             where (run, kind, account_id, reference) = (:run, :kind, :account, wanted.reference)
                 and origin <> 'entry' offset 0) as o",
        references,
        run,
        kind = channel.kind,
        account = &channel.account,
    )
    .fetch_all(conn)
    .await
}

/// Whether an app adds rows of its own.
pub async fn has_own(conn: &mut PgConnection) -> sqlx::Result<bool> {
    let any = "select exists (select from reconciler.transactions where source is null)";
    sqlx::query_scalar(any).persistent(false).fetch_one(conn).await
}
