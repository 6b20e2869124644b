//! Reads and writes single transactions, each change together with its event.

use sqlx::{FromRow, PgConnection, Row, types::Json};

use super::types::counter;
use crate::domain::{
    Time,
    answer::Evidence,
    invoice::Number,
    kind::Kind,
    pause::AccountChannel,
    source_row::SourceRow,
    status::Status,
    transaction::{AccountId, Actor, Revision, Terms, Transaction, TransactionId},
};

/// A row as it should become. It is saved only over the revision that it was made from.
pub struct Change {
    pub row: Transaction,
    /// Set when the status or the flag changes.
    pub event: Option<Event>,
}

pub struct Event {
    pub from: Status,
    pub actor: Actor,
    pub evidence: Evidence,
}

impl Change {
    pub fn new(
        before: &Transaction,
        row: Transaction,
        why: impl FnOnce() -> (Actor, Evidence),
    ) -> Self {
        let event = row.differs_from(before).then(why).map(|(actor, evidence)| Event {
            from: before.status,
            actor,
            evidence,
        });
        Self { row, event }
    }
}

/// Saves rows and events in one statement, and returns the ids that it saved. A row that has been
/// written since it was read, or that somebody holds locked, is left out.
pub async fn save(conn: &mut PgConnection, changes: &[Change]) -> sqlx::Result<Vec<TransactionId>> {
    fn each<'a, T>(changes: &'a [Change], field: impl Fn(&'a Transaction) -> T) -> Vec<T> {
        changes.iter().map(|change| field(&change.row)).collect()
    }
    fn each_source_row<'a, T>(
        changes: &'a [Change],
        field: impl Fn(&'a SourceRow) -> Option<T>,
    ) -> Vec<Option<T>> {
        each(changes, |row| row.source_row.as_ref().and_then(&field))
    }
    fn each_event<'a, T>(changes: &'a [Change], field: impl Fn(&'a Event) -> T) -> Vec<Option<T>> {
        changes.iter().map(|change| change.event.as_ref().map(&field)).collect()
    }
    sqlx::query_scalar(sql!("save"))
        .bind(each(changes, |row| row.id))
        .bind(each(changes, |row| row.revision))
        .bind(each(changes, |row| row.status))
        .bind(each(changes, |row| row.review))
        .bind(each(changes, |row| row.settled_at))
        .bind(each(changes, |row| row.verdict))
        .bind(each(changes, |row| row.report.singapay_id.as_ref()))
        .bind(each(changes, |row| row.report.singapay_status.as_ref()))
        .bind(each(changes, |row| row.report.reported_amount))
        .bind(each(changes, |row| row.report.fee))
        .bind(each(changes, |row| row.report.failure_code.as_ref()))
        .bind(each(changes, |row| row.report.failure_reason.as_ref()))
        .bind(each(changes, |row| row.report.finished_at))
        .bind(each(changes, |row| counter(row.polling.attempts)))
        .bind(each(changes, |row| counter(row.polling.misses)))
        .bind(each(changes, |row| row.polling.last_checked_at))
        .bind(each(changes, |row| row.polling.next_check_at))
        .bind(each(changes, |row| row.polling.not_before))
        .bind(each(changes, |row| row.polling.last_error.as_ref().map(|problem| &problem.text)))
        .bind(each(changes, |row| row.polling.lease))
        .bind(each_source_row(changes, |source_row| Some(source_row.state)))
        .bind(each_source_row(changes, |source_row| source_row.word.as_deref()))
        .bind(each_source_row(changes, |source_row| source_row.fingerprint.as_ref()))
        .bind(each_source_row(changes, |source_row| source_row.write_due_at))
        .bind(each_source_row(changes, |source_row| Some(counter(source_row.write_attempts))))
        .bind(each_event(changes, |event| event.from))
        .bind(each_event(changes, |event| event.actor.to_string()))
        .bind(each_event(changes, |event| Json(&event.evidence)))
        .bind(each(changes, |row| row.left_at))
        .bind(each(changes, |row| row.resolved_at))
        .bind(each_source_row(changes, |source_row| source_row.standing))
        .bind(each(changes, |row| row.polling.error_code()))
        .fetch_all(conn)
        .await
}

/// Locks a row until the end of the transaction, and reads the clock.
pub async fn lock(
    conn: &mut PgConnection,
    id: TransactionId,
) -> sqlx::Result<Option<(Transaction, Time)>> {
    let query = concat!(
        "select ",
        columns!(),
        ", clock_timestamp() as now from reconciler.transactions t where id = $1 for no key update"
    );
    let row = sqlx::query(query).bind(id).fetch_optional(conn).await?;
    row.map(|row| Ok((Transaction::from_row(&row)?, row.try_get("now")?))).transpose()
}

pub async fn by_id(
    conn: &mut PgConnection,
    ids: &[TransactionId],
) -> sqlx::Result<Vec<Transaction>> {
    sqlx::query_as(transactions!("where id = any ($1)")).bind(ids).fetch_all(conn).await
}

/// The channel's rows with one of `references`, whatever their status.
pub async fn by_reference(
    conn: &mut PgConnection,
    channel: &AccountChannel,
    default: &AccountId,
    references: &[&Number],
) -> sqlx::Result<Vec<Transaction>> {
    let query = sqlx::query_as(transactions!(
        "where reference = any ($3) and kind = $1
             and reconciler.trimmed(coalesce(account_id, '')) = any ($2)"
    ));
    query.bind(channel.kind).bind(channel.spellings(default)).bind(references).fetch_all(conn).await
}

/// Up to `most` of the rows that wait on the channel's list and are due by `due_by`, after the id
/// `after`.
pub async fn due_on_list(
    conn: &mut PgConnection,
    channel: &AccountChannel,
    default: &AccountId,
    due_by: Time,
    after: TransactionId,
    most: usize,
) -> sqlx::Result<Vec<Transaction>> {
    sqlx::query_as(concat!(
        transactions!("where "),
        listed!(),
        " and next_check_at <= $3 and id + 0 > $4 order by id + 0 limit $5"
    ))
    .bind(channel.kind)
    .bind(channel.spellings(default))
    .bind(due_by)
    .bind(after)
    .bind(counter(most))
    .persistent(false)
    .fetch_all(conn)
    .await
}

/// How many rows wait on the channel's list and are due by `due_by`, and when the oldest began.
pub async fn count_due_on_list(
    conn: &mut PgConnection,
    channel: &AccountChannel,
    default: &AccountId,
    due_by: Time,
) -> sqlx::Result<(i64, Option<Time>)> {
    sqlx::query_as(concat!(
        "select count(*), min(coalesce(began_at, created_at)) from reconciler.transactions t
         where ",
        listed!(),
        " and next_check_at <= $3"
    ))
    .bind(channel.kind)
    .bind(channel.spellings(default))
    .bind(due_by)
    .persistent(false)
    .fetch_one(conn)
    .await
}

/// Binds `terms` as `$1` to `$7`.
macro_rules! bind_terms {
    ($query:expr, $terms:expr) => {
        $query
            .bind($terms.kind)
            .bind(&$terms.reference)
            .bind($terms.amount)
            .bind(&$terms.account)
            .bind(&$terms.merchant_reference)
            .bind($terms.expires_at)
            .bind(&$terms.options)
    };
}

/// Stores a locked row's terms and dates, and returns its new revision.
pub async fn rewrite_terms(conn: &mut PgConnection, row: &Transaction) -> sqlx::Result<Revision> {
    let query = sqlx::query_scalar(
        "update reconciler.transactions
         set (kind, reference, amount, account_id, merchant_reference, expires_at, options)
             = ($1, $2, $3, $4, $5, $6, $7::jsonb),
             created_at = $9, began_at = $10, known_at = now(), revision = revision + 1
         where id = $8 returning revision",
    );
    bind_terms!(query, row.terms)
        .bind(row.id)
        .bind(row.created_at)
        .bind(row.began_at)
        .fetch_one(conn)
        .await
}

/// `None` when the transaction is tracked already.
pub async fn insert(
    conn: &mut PgConnection,
    terms: &Terms,
    created_at: Option<Time>,
) -> sqlx::Result<Option<Transaction>> {
    let query = sqlx::query_as(concat!(
        "insert into reconciler.transactions as t
             (kind, reference, amount, account_id, merchant_reference, expires_at, options,
             created_at)
         values ($1, $2, $3, $4, $5, $6, $7::jsonb, coalesce($8, now()))
         on conflict do nothing returning ",
        columns!()
    ));
    bind_terms!(query, terms).bind(created_at).fetch_optional(conn).await
}

/// What a person knows of a transaction.
pub struct Search<'a> {
    pub reference: &'a str,
    pub kind: Option<Kind>,
    pub account: Option<&'a AccountId>,
    pub id: Option<TransactionId>,
}

/// By reference; failing that, by the merchant's reference or Singapay's id, which have no index.
pub async fn find(conn: &mut PgConnection, search: &Search<'_>) -> sqlx::Result<Vec<Transaction>> {
    for query in [
        transactions!(
            "where reference = $1 or kind in ('va_number', 'payment_link')
                 and reconciler.trimmed(reference) = reconciler.trimmed($1)
             order by id"
        ),
        transactions!("where $1 in (merchant_reference, singapay_id) order by id"),
    ] {
        let mut rows: Vec<Transaction> =
            sqlx::query_as(query).bind(search.reference).fetch_all(&mut *conn).await?;
        rows.retain(|row| {
            search.kind.is_none_or(|kind| kind == row.terms.kind)
                && search.id.is_none_or(|id| id == row.id)
                && search.account.is_none_or(|account| Some(account) == row.terms.account.as_ref())
        });
        if !rows.is_empty() {
            return Ok(rows);
        }
    }
    Ok(Vec::new())
}

pub async fn wake_replicas(conn: &mut PgConnection) -> sqlx::Result<()> {
    sqlx::query("select pg_notify('reconciler_wake', '')").execute(conn).await.map(drop)
}
