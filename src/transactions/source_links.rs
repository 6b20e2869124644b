//! Our side of the merchant's tables: which of our rows stands for which of theirs.

use std::{collections::HashSet, time::Duration};

use serde::Serialize;
use sqlx::{FromRow, PgConnection, types::Json};

use crate::{
    db::{sqlstate, types::interval},
    model::{
        Time,
        kind::Kind,
        merchant_row::MerchantRow,
        money::Amount,
        source_link::{Fingerprint, SourceLink},
        transaction::{AccountId, Terms, Transaction, TransactionId},
    },
};

/// Takes the turn to read a source, and keeps other replicas from it for `hold`.
pub async fn take_turn(
    conn: &mut PgConnection,
    source: &str,
    hold: Duration,
) -> sqlx::Result<bool> {
    let taken = sqlx::query(
        "insert into reconciler.sources as s (name, next_turn_at) values ($1, now() + $2)
         on conflict (name) do update set next_turn_at = excluded.next_turn_at
         where s.next_turn_at <= now()",
    );
    Ok(taken.bind(source).bind(interval(hold)).execute(conn).await?.rows_affected() == 1)
}

pub async fn hold_turn(conn: &mut PgConnection, source: &str, hold: Duration) -> sqlx::Result<()> {
    let held =
        sqlx::query("update reconciler.sources set next_turn_at = now() + $2 where name = $1");
    held.bind(source).bind(interval(hold)).execute(conn).await.map(drop)
}

pub async fn by_key(
    conn: &mut PgConnection,
    source: &str,
    keys: &[String],
) -> sqlx::Result<Vec<Transaction>> {
    let query = sqlx::query_as(
        "select t.* from (select distinct unnest($2::text[])) as wanted (key), lateral (
             select * from reconciler.transactions
             where source = $1 and source_key = wanted.key and source_state <> 'detached'
             offset 0) as t",
    );
    query.bind(source).bind(keys).persistent(false).fetch_all(conn).await
}

/// The attempts that their row has gone on from.
pub async fn earlier_attempts(
    conn: &mut PgConnection,
    source_link: &SourceLink,
) -> sqlx::Result<Vec<Transaction>> {
    let query = sqlx::query_as(
        "select * from reconciler.transactions
         where source = $1 and source_key = $2 and source_state = 'detached'",
    );
    query.bind(&source_link.source).bind(&source_link.key).fetch_all(conn).await
}

/// The last reading of a source that got to its end.
#[derive(FromRow)]
pub struct LastReading {
    pub read_at: Time,
    pub top_key: String,
}

pub async fn last_reading(
    conn: &mut PgConnection,
    source: &str,
) -> sqlx::Result<Option<LastReading>> {
    let query = sqlx::query_as(
        "select read_at, top_key from reconciler.sources where name = $1 and top_key is not null",
    );
    query.bind(source).fetch_optional(conn).await
}

pub async fn note_reading(
    conn: &mut PgConnection,
    source: &str,
    reading: &LastReading,
) -> sqlx::Result<()> {
    named!(
        query,
        "insert into reconciler.sources (name, next_turn_at, read_at, top_key)
         values (:source, now(), :read_at, :top_key)
         on conflict (name) do update set read_at = :read_at, top_key = :top_key",
        source,
        read_at = reading.read_at,
        top_key = &reading.top_key,
    )
    .execute(conn)
    .await
    .map(drop)
}

/// A pending row of theirs that has no row of ours yet.
#[derive(Clone, Copy)]
pub struct NewSourceRow<'a> {
    pub key: &'a str,
    pub row: &'a MerchantRow,
    pub terms: &'a Terms,
    /// The row was there at the last reading, without this reference.
    pub order_is_older: bool,
    /// Another order has the same identity, as orders on a permanent VA or link can.
    pub is_twin: bool,
}

/// Returns the keys that were added. The others name a transaction that is tracked already.
pub async fn add(
    conn: &mut PgConnection,
    source: &str,
    rows: &[NewSourceRow<'_>],
) -> sqlx::Result<Vec<String>> {
    #[derive(Serialize)]
    struct Added<'a> {
        key: &'a str,
        twin: Option<String>,
        fingerprint: Option<&'a Fingerprint>,
        kind: Kind,
        reference: &'a str,
        amount: Option<Amount>,
        account_id: Option<&'a AccountId>,
        merchant_reference: Option<&'a str>,
        expires_at: Option<Time>,
        options: Option<&'a str>,
        created_at: Option<Time>,
        order_is_older: bool,
    }
    let rows =
        rows.iter().map(|&NewSourceRow { key, row, terms, order_is_older, is_twin }| Added {
            key,
            twin: is_twin.then(|| format!("{source}\n{key}")),
            fingerprint: row.fingerprint.as_ref(),
            kind: terms.kind,
            reference: &terms.reference,
            amount: terms.amount,
            account_id: terms.account.as_ref(),
            merchant_reference: terms.merchant_reference.as_deref(),
            expires_at: terms.expires_at,
            options: terms.options.as_deref(),
            created_at: row.created_at,
            order_is_older,
        });
    let add =
        named!(query_scalar, sql!("add_source_rows"), source, rows = Json(Vec::from_iter(rows)));
    add.persistent(false).fetch_all(conn).await
}

/// The references among `rows` for which `adopt` may find something.
pub async fn adoptable(
    conn: &mut PgConnection,
    source: &str,
    rows: &[&NewSourceRow<'_>],
) -> sqlx::Result<Vec<String>> {
    let (keys, references): (Vec<_>, Vec<_>) =
        rows.iter().map(|new| (new.key, new.terms.reference.as_str())).unzip();
    named!(
        query_scalar,
        "select distinct reference from reconciler.transactions
         where reference = any (:references) and (source is null or source_state = 'detached'
             or source = :source and source_key = any (:keys))",
        references,
        source,
        keys,
    )
    .persistent(false)
    .fetch_all(conn)
    .await
}

/// Ties their row to a row of ours for the same transaction that belongs to no other row of
/// theirs, and returns the row that their row is tied to, if any.
pub async fn adopt(
    conn: &mut PgConnection,
    source: &str,
    new: &NewSourceRow<'_>,
) -> sqlx::Result<Option<TransactionId>> {
    let Terms { kind, reference, account, merchant_reference, .. } = new.terms;
    named!(
        query_scalar,
        sql!("adopt"),
        source,
        key = new.key,
        reference,
        kind,
        account,
        merchant_reference,
        from_another_row = !kind.is_invoice()
    )
    .fetch_optional(conn)
    .await
}

/// Those of `keys` whose success came from the daemon or an operator, and not from the app. There
/// are none while our schema is missing or closed to this role, as it may be for `check`.
pub async fn paid_on_our_word(
    conn: &mut PgConnection,
    source: &str,
    keys: &[&str],
) -> sqlx::Result<HashSet<String>> {
    let query = sqlx::query_scalar(
        "select key from unnest($2::text[]) as key
         where exists (
             select from reconciler.transactions t join reconciler.events e on transaction_id = t.id
             where (source, source_key) = ($1, key) and source_state <> 'detached'
                 and to_status = 'success' and from_status <> to_status
                 and actor not like 'source:%' offset 0)",
    );
    match query.bind(source).bind(keys).persistent(false).fetch_all(conn).await {
        Err(error) if sqlstate(&error).starts_with("42") => Ok(HashSet::new()),
        found => found.map(HashSet::from_iter),
    }
}
