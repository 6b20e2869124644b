//! Findings, which last from one run to the next.

use chrono::NaiveDate;
use serde::Serialize;
use sqlx::{FromRow, PgConnection, Postgres, postgres::PgArguments, query::Query, types::Json};

use super::runs::RunId;
use crate::{
    audit::rules::{BooksState, Circumstance, Days, Finding, FindingType, Line, OrderKey, day_of},
    model::{
        channel::AccountChannel,
        kind::Kind,
        money::Amount,
        status::Status,
        text::Text,
        transaction::{AccountId, Transaction},
    },
};

stored_as_word!(FindingType, Circumstance);

async fn fetch(
    conn: &mut PgConnection,
    query: Query<'_, Postgres, PgArguments>,
) -> sqlx::Result<Vec<Finding>> {
    query.try_map(|row| Finding::from_row(&row).map(Finding::with_advice)).fetch_all(conn).await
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
    day: NaiveDate,
    ordered_on: Option<NaiveDate>,
    noticed_on: Option<NaiveDate>,
    #[serde(flatten)]
    order: Option<&'a OrderKey>,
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
    certain: bool,
    candidates: Vec<&'a OrderKey>,
    circumstance: Option<Circumstance>,
    payee_bank: Option<&'a Text>,
    payee_digits: Option<&'a Text>,
}

impl<'a> Found<'a> {
    pub fn new(
        r#type: FindingType,
        account_id: &'a AccountId,
        line: &'a Line,
        is_checked: bool,
        days: Days,
    ) -> Self {
        let (order, entry) = (line.order.as_ref(), line.entry.as_ref());
        Self {
            is_checked,
            r#type,
            kind: line.kind,
            account_id,
            reference: line.reference(),
            day: line.time().map_or(days.last, day_of),
            ordered_on: order
                .filter(|it| it.reference == line.reference())
                .and_then(|it| it.created_at)
                .map(day_of),
            noticed_on: (!line.is_of(days)).then_some(days.last),
            order: order.map(|order| &order.key),
            merchant_reference: order
                .and_then(|it| it.name.as_deref())
                .or(entry.and_then(|it| it.name.as_deref())),
            order_status: order.and_then(|order| order.merchant_status.as_deref()),
            order_state: order.map(|order| match order.state {
                // An acceptance holds from the one to the other.
                BooksState::Expired => BooksState::Closed.into(),
                state => state.into(),
            }),
            amount: order.and_then(|order| order.amount),
            payment: line.payment().map(|payment| &payment.id),
            singapay_id: entry.map(|entry| &entry.id),
            singapay_status: entry.and_then(|entry| entry.singapay_status.as_ref()),
            is_refunded: entry.is_some_and(|entry| entry.status == Some(Status::Refunded)),
            reported_amount: entry.and_then(|entry| entry.amount()),
            difference: line.difference(),
            certain: line.is_certain(),
            candidates: line.candidates(),
            circumstance: line.circumstance(),
            payee_bank: entry.and_then(|entry| entry.payee.payee_bank.as_ref()),
            payee_digits: entry.and_then(|entry| entry.payee.payee_digits.as_ref()),
        }
    }
}

pub async fn store(conn: &mut PgConnection, run: RunId, found: &[Found<'_>]) -> sqlx::Result<()> {
    let store = named!(query, sql!("store_findings"), run, found = Json(found));
    store.persistent(false).execute(conn).await.map(drop)
}

/// The sources and keys of the findings that a run may close, and whose rows are not in the books.
pub async fn with_lost_rows(
    conn: &mut PgConnection,
    run: RunId,
) -> sqlx::Result<Vec<(String, String)>> {
    let lost = sqlx::query_as(
        "select distinct source, source_key from reconciler.findings f
         where closed_at is null and run <> $1 and source is not null and not exists (
             select from reconciler.merchant_orders m
             where (m.source_key, m.source) = (f.source_key, f.source) and books_meaning is not null
             offset 0)",
    );
    lost.bind(run).persistent(false).fetch_all(conn).await
}

/// Closes those that `run` has looked for and not found, but for the channels that it has not read
/// and the orders, by name, that it has `not_seen`. It has found payments for those `paid_later`.
pub async fn close(
    conn: &mut PgConnection,
    run: RunId,
    days: Days,
    unread: &[AccountChannel],
    not_seen: &[String],
    paid_later: &[String],
) -> sqlx::Result<()> {
    let (kinds, accounts): (Vec<_>, Vec<_>) =
        unread.iter().map(|it| (it.kind, &it.account)).unzip();
    let Days { first, last } = days;
    let close = named!(
        query,
        sql!("close_findings"),
        run,
        first,
        last,
        kinds,
        accounts,
        not_seen,
        paid_later
    );
    close.persistent(false).execute(conn).await.map(drop)
}

/// Those that are not closed: of `days`, or found by `run` or an earlier run of them.
pub async fn of_run(conn: &mut PgConnection, run: RunId, days: Days) -> sqlx::Result<Vec<Finding>> {
    let query = sqlx::query(
        "select * from reconciler.findings
         where closed_at is null
             and (day between $2 and $3 or noticed_on between $2 and $3 or run = $1)",
    );
    fetch(conn, query.bind(run).bind(days.first).bind(days.last)).await
}

/// Takes some of the open findings that have not been logged.
pub async fn take_unlogged(conn: &mut PgConnection) -> sqlx::Result<Vec<Finding>> {
    let take = sqlx::query(
        "update reconciler.findings set is_logged = true where id = any (array(
             select id from reconciler.findings
             where closed_at is null and accepted_at is null and not is_logged
             order by id limit 500 for update skip locked))
         returning *",
    );
    fetch(conn, take).await
}

/// Accepts findings, given who and why, or takes that back. Returns those that are not closed.
pub async fn set_acceptance(
    conn: &mut PgConnection,
    ids: &[i64],
    by_and_note: Option<(&str, &str)>,
) -> sqlx::Result<Vec<Finding>> {
    let (by, note) = by_and_note.unzip();
    let set = sqlx::query(
        "with changed as (
             update reconciler.findings
             set accepted_at = case when $2::text is not null then now() end, accepted_by = $2,
                 note = $3
             where id = any ($1) and closed_at is null returning *)
         select * from changed order by id",
    );
    fetch(conn, set.bind(ids).bind(by).bind(note)).await
}

/// The findings that name a row of ours, and are not closed.
pub async fn on_row(conn: &mut PgConnection, row: &Transaction) -> sqlx::Result<Vec<Finding>> {
    let (source, key) = row.source_link.as_ref().map(|it| (&it.source, &it.key)).unzip();
    let query = sqlx::query(
        "select * from reconciler.findings
         where closed_at is null and (transaction_id = $1 or (source, source_key) = ($2, $3)
             or exists (
                 select from jsonb_to_recordset(candidates)
                     as named (transaction_id bigint, source text, source_key text)
                 where named.transaction_id = $1 or (named.source, named.source_key) = ($2, $3)))
         order by id",
    );
    fetch(conn, query.bind(row.id).bind(source).bind(key)).await
}

/// Those that are not closed and that go by `text` in any way.
pub async fn named(conn: &mut PgConnection, text: &str) -> sqlx::Result<Vec<Finding>> {
    let query = sqlx::query(
        "select * from reconciler.findings
         where closed_at is null and $1 in (reference, merchant_reference, singapay_id, source_key)
         order by id limit 50",
    );
    fetch(conn, query.bind(text)).await
}

/// Of every day, neither closed nor accepted.
pub async fn open(conn: &mut PgConnection) -> sqlx::Result<Vec<Finding>> {
    let open = "select * from reconciler.findings where closed_at is null and accepted_at is null";
    fetch(conn, sqlx::query(open)).await
}
