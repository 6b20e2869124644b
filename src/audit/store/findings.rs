//! Findings, which last from one run to the next.

use chrono::NaiveDate;
use serde::Serialize;
use sqlx::{FromRow, PgConnection, Row, postgres::PgRow, types::Json};

use super::runs::RunId;
use crate::{
    audit::rules::{Days, Finding, FindingType, Line, day_of},
    model::{
        channel::AccountChannel,
        kind::Kind,
        money::Amount,
        status::Status,
        text::Text,
        transaction::{AccountId, Transaction, TransactionId},
    },
};

stored_as_word!(FindingType);

impl FromRow<'_, PgRow> for Finding {
    fn from_row(row: &PgRow) -> sqlx::Result<Self> {
        let (r#type, kind): (FindingType, _) = (row.try_get("type")?, row.try_get("kind")?);
        Ok(Self {
            id: row.try_get("id")?,
            r#type,
            kind,
            reference: row.try_get("reference")?,
            account_id: row.try_get("account_id")?,
            day: row.try_get("day")?,
            transaction_id: row.try_get("transaction_id")?,
            source: row.try_get("source")?,
            source_key: row.try_get("source_key")?,
            merchant_reference: row.try_get("merchant_reference")?,
            order_status: row.try_get("order_status")?,
            amount: row.try_get("amount")?,
            singapay_id: row.try_get("singapay_id")?,
            singapay_status: row.try_get("singapay_status")?,
            reported_amount: row.try_get("reported_amount")?,
            difference: row.try_get("difference")?,
            advice: r#type.advice(kind),
            found_at: row.try_get("found_at")?,
            accepted_at: row.try_get("accepted_at")?,
            accepted_by: row.try_get("accepted_by")?,
            note: row.try_get("note")?,
        })
    }
}

/// A finding as one run has it.
#[derive(Serialize)]
pub struct Found<'a> {
    /// One that is not is neither made nor closed.
    is_checked: bool,
    r#type: FindingType,
    kind: Kind,
    account_id: &'a AccountId,
    reference: &'a str,
    day: Option<NaiveDate>,
    ordered_on: Option<NaiveDate>,
    transaction_id: Option<TransactionId>,
    source: Option<&'a str>,
    source_key: Option<&'a str>,
    merchant_reference: Option<&'a str>,
    order_status: Option<&'a str>,
    order_state: Option<&'static str>,
    amount: Option<Amount>,
    /// Of the payment, which is part of what the finding is about.
    payment: Option<&'a Text>,
    singapay_id: Option<&'a Text>,
    singapay_status: Option<&'a Text>,
    is_refunded: bool,
    reported_amount: Option<Amount>,
    difference: Amount,
}

impl<'a> Found<'a> {
    pub fn new(
        r#type: FindingType,
        account_id: &'a AccountId,
        line: &'a Line,
        is_checked: bool,
    ) -> Self {
        let (order, entry) = (line.order.as_ref(), line.entry.as_ref());
        let merchant_row = order.and_then(|order| order.key.merchant_row.as_ref());
        Self {
            is_checked,
            r#type,
            kind: line.kind,
            account_id,
            reference: line.reference(),
            day: line.time().map(day_of),
            ordered_on: order
                .filter(|it| it.reference == line.reference())
                .and_then(|it| it.created_at)
                .map(day_of),
            transaction_id: order.and_then(|order| order.key.transaction_id),
            source: merchant_row.map(|(source, _)| source.as_str()),
            source_key: merchant_row.map(|(_, key)| key.as_str()),
            merchant_reference: order
                .and_then(|it| it.name.as_deref())
                .or(entry.and_then(|it| it.name.as_deref())),
            order_status: order.and_then(|order| order.word.as_deref()),
            order_state: order.map(|order| order.state.into()),
            amount: order.and_then(|order| order.amount),
            payment: line.payment().map(|payment| &payment.id),
            singapay_id: entry.map(|entry| &entry.id),
            singapay_status: entry.and_then(|entry| entry.word.as_ref()),
            is_refunded: entry.is_some_and(|entry| entry.status == Some(Status::Refunded)),
            reported_amount: entry.and_then(|entry| entry.amount()),
            difference: line.difference(),
        }
    }
}

pub async fn store(conn: &mut PgConnection, run: RunId, found: &[Found<'_>]) -> sqlx::Result<()> {
    let store = named!(query, sql!("store_findings"), run, found = Json(found));
    store.persistent(false).execute(conn).await.map(drop)
}

/// Closes those of `days` that `run` has not found, but for the channels that it has not read.
pub async fn close(
    conn: &mut PgConnection,
    run: RunId,
    days: Days,
    unread: &[AccountChannel],
) -> sqlx::Result<()> {
    let (kinds, accounts): (Vec<_>, Vec<_>) =
        unread.iter().map(|it| (it.kind, &it.account)).unzip();
    named!(
        query,
        "update reconciler.findings set closed_at = now()
         where closed_at is null and run <> :run and (day between :first and :last
                 or ordered_on between :first and :last and day between :first and :last::date + 7)
             and (kind, account_id)
                 not in (select * from unnest(:kinds::text[], :accounts::text[]))",
        run,
        first = days.first,
        last = days.last,
        kinds,
        accounts,
    )
    .execute(conn)
    .await
    .map(drop)
}

/// Those that are not closed: of `days`, or found by `run` for an order of those days.
pub async fn of_run(conn: &mut PgConnection, run: RunId, days: Days) -> sqlx::Result<Vec<Finding>> {
    let query = sqlx::query_as(
        "select * from reconciler.findings
         where closed_at is null and (day between $2 and $3 or run = $1)",
    );
    query.bind(run).bind(days.first).bind(days.last).fetch_all(conn).await
}

/// Takes some of the open findings that have not been logged.
pub async fn take_unlogged(conn: &mut PgConnection) -> sqlx::Result<Vec<Finding>> {
    let take = sqlx::query_as(
        "update reconciler.findings set is_logged = true where id = any (array(
             select id from reconciler.findings
             where closed_at is null and accepted_at is null and not is_logged
             order by id limit 500 for update skip locked))
         returning *",
    );
    take.fetch_all(conn).await
}

/// `None` if there is no such finding, or it is closed.
pub async fn accept(
    conn: &mut PgConnection,
    id: i64,
    by: &str,
    note: &str,
) -> sqlx::Result<Option<Finding>> {
    let accept = sqlx::query_as(
        "update reconciler.findings set accepted_at = now(), accepted_by = $2, note = $3
         where id = $1 and closed_at is null returning *",
    );
    accept.bind(id).bind(by).bind(note).fetch_optional(conn).await
}

/// The findings on a row of ours that are not closed.
pub async fn on_row(conn: &mut PgConnection, row: &Transaction) -> sqlx::Result<Vec<Finding>> {
    let (source, key) = row.source_link.as_ref().map(|it| (&it.source, &it.key)).unzip();
    let query = sqlx::query_as(
        "select * from reconciler.findings
         where closed_at is null and (transaction_id = $1 or (source, source_key) = ($2, $3))
         order by id",
    );
    query.bind(row.id).bind(source).bind(key).fetch_all(conn).await
}

/// Those that are not closed and that go by `text` in any way.
pub async fn named(conn: &mut PgConnection, text: &str) -> sqlx::Result<Vec<Finding>> {
    let query = sqlx::query_as(
        "select * from reconciler.findings
         where closed_at is null and $1 in (reference, merchant_reference, singapay_id, source_key)
         order by id limit 50",
    );
    query.bind(text).fetch_all(conn).await
}

/// Of every day, neither closed nor accepted.
pub async fn open(conn: &mut PgConnection) -> sqlx::Result<Vec<Finding>> {
    let open = "select * from reconciler.findings where closed_at is null and accepted_at is null";
    sqlx::query_as(open).fetch_all(conn).await
}
