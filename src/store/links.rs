//! Our side of the merchant's tables: which of our rows stands for which of theirs.

use std::time::Duration;

use sqlx::PgConnection;

use super::types::{counter, interval};
use crate::domain::{
    link::{Print, TheirRow},
    text::Text,
    transaction::{Terms, Transaction, TransactionId},
};

/// Takes the turn to read a source, and keeps other replicas from it for `hold`.
pub async fn take_turn(
    conn: &mut PgConnection,
    source: &str,
    hold: Duration,
) -> sqlx::Result<bool> {
    let taken = sqlx::query(
        "insert into reconciler.sources as s values ($1, now() + $2)
         on conflict (name) do update set next_read_at = excluded.next_read_at
         where s.next_read_at <= now()",
    );
    Ok(taken.bind(source).bind(interval(hold)).execute(conn).await?.rows_affected() == 1)
}

pub async fn hold_turn(conn: &mut PgConnection, source: &str, hold: Duration) -> sqlx::Result<()> {
    let held =
        sqlx::query("update reconciler.sources set next_read_at = now() + $2 where name = $1");
    held.bind(source).bind(interval(hold)).execute(conn).await.map(drop)
}

pub async fn linked(
    conn: &mut PgConnection,
    source: &str,
    keys: &[String],
) -> sqlx::Result<Vec<Transaction>> {
    sqlx::query_as(transactions!(
        "where source = $1 and source_key = any ($2) and source_state <> 'detached'"
    ))
    .bind(source)
    .bind(keys)
    .fetch_all(conn)
    .await
}

/// A pending row of theirs that has no row of ours yet.
pub struct Newcomer<'a> {
    pub key: &'a str,
    pub row: &'a TheirRow,
    pub terms: &'a Terms,
}

/// Returns the keys that were added. The others name a transaction that is tracked already.
pub async fn add(
    conn: &mut PgConnection,
    source: &str,
    rows: &[Newcomer<'_>],
) -> sqlx::Result<Vec<String>> {
    fn each<'a, T>(rows: &'a [Newcomer], field: impl Fn(&'a Newcomer) -> T) -> Vec<T> {
        rows.iter().map(field).collect()
    }
    sqlx::query_scalar(sql!("add_linked"))
        .bind(source)
        .bind(each(rows, |new| new.key))
        .bind(each(rows, |new| new.row.print.as_ref()))
        .bind(each(rows, |new| new.terms.kind))
        .bind(each(rows, |new| new.terms.reference.as_str()))
        .bind(each(rows, |new| new.terms.amount))
        .bind(each(rows, |new| new.terms.account.as_ref()))
        .bind(each(rows, |new| new.terms.merchant_reference.as_deref()))
        .bind(each(rows, |new| new.terms.expires_at))
        .bind(each(rows, |new| new.terms.options.as_deref()))
        .bind(each(rows, |new| new.row.created_at))
        .fetch_all(conn)
        .await
}

/// Links their row to a row of ours for the same transaction that belongs to no other row of
/// theirs, and returns the row that their row is linked to, if any.
pub async fn adopt(
    conn: &mut PgConnection,
    source: &str,
    new: &Newcomer<'_>,
) -> sqlx::Result<Option<TransactionId>> {
    sqlx::query_scalar(sql!("adopt"))
        .bind(source)
        .bind(new.key)
        .bind(&new.terms.reference)
        .bind(new.terms.kind)
        .bind(&new.terms.account)
        .bind(&new.terms.merchant_reference)
        .fetch_optional(conn)
        .await
}

/// Notes that a row cannot be tracked, and returns whether that is news. A row with a print is
/// not read again until it changes.
pub async fn skip(
    conn: &mut PgConnection,
    source: &str,
    key: &str,
    print: Option<&Print>,
    problem: &Text,
) -> sqlx::Result<bool> {
    sqlx::query_scalar(sql!("skip"))
        .bind(source)
        .bind(key)
        .bind(print)
        .bind(problem)
        .fetch_one(conn)
        .await
}

pub async fn skipped_keys(
    conn: &mut PgConnection,
    source: &str,
    most: usize,
) -> sqlx::Result<Vec<String>> {
    let keys = sqlx::query_scalar(
        "select source_key from reconciler.skipped where source = $1 order by random() limit $2",
    );
    keys.bind(source).bind(counter(most)).fetch_all(conn).await
}

pub async fn unskip(conn: &mut PgConnection, source: &str, keys: &[String]) -> sqlx::Result<()> {
    let forget =
        sqlx::query("delete from reconciler.skipped where source = $1 and source_key = any ($2)");
    forget.bind(source).bind(keys).execute(conn).await.map(drop)
}

/// Takes a write-back that is due among `sources`. It is put off at once, so that a row on which
/// the attempt itself fails does not stand in front of the others.
pub async fn take_owed(
    conn: &mut PgConnection,
    sources: &[&str],
) -> sqlx::Result<Option<TransactionId>> {
    sqlx::query_scalar(
        "update reconciler.transactions
         set revision = revision + 1, write_due_at = now() + interval '10 seconds'
         where id = (
             select id from reconciler.transactions
             where write_due_at <= now() and source = any ($1)
               and (review_reason is null or review_reason in ('write_failed', 'unmapped_status'))
             order by write_due_at limit 1 for no key update skip locked)
         returning id",
    )
    .bind(sources)
    .fetch_optional(conn)
    .await
}
