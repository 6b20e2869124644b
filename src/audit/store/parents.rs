//! Ties payments to orders that name another reference.

use serde::Serialize;
use sqlx::{FromRow, PgConnection, Row, postgres::PgRow, types::Json};

use crate::{
    audit::rules::OrderRecord,
    model::{channel::AccountChannel, kind::Kind, span::Span, transaction::AccountId},
};

/// The order that a payment under another reference was made for.
pub struct Parent {
    /// Which of the payments.
    pub index: usize,
    pub order: OrderRecord,
    pub channel: AccountChannel,
    /// Its present reference has been paid too.
    pub has_payment: bool,
}

/// What ties a payment to an order: the row that it was an attempt of, or its name.
#[derive(Serialize)]
pub struct Clue<'a> {
    pub index: usize,
    pub merchant_row: Option<(&'a str, &'a str)>,
    pub name: Option<&'a str>,
}

/// `kinds` are those that an order may be of, and `span` is where entries of one name are sought.
pub async fn find(
    conn: &mut PgConnection,
    clues: &[Clue<'_>],
    kinds: &[Kind],
    span: Span,
    default: &AccountId,
) -> sqlx::Result<Vec<Parent>> {
    let Span { from, to } = span;
    let query = named!(query, sql!("parents"), default, clues = Json(clues), kinds, from, to);
    let parent = |row: PgRow| {
        let index = row.try_get::<i32, _>("index")?.unsigned_abs() as usize;
        Ok(Parent {
            index,
            order: OrderRecord::from_row(&row)?,
            channel: AccountChannel {
                kind: row.try_get("kind")?,
                account: row.try_get("account")?,
            },
            has_payment: row.try_get("has_payment")?,
        })
    };
    query.persistent(false).try_map(parent).fetch_all(conn).await
}

/// The attempts that the merchant's `rows` have gone on from, and that Singapay has told the daemon
/// were paid, without their row having been written.
pub async fn paid_attempts(
    conn: &mut PgConnection,
    rows: &[(&str, &str)],
) -> sqlx::Result<Vec<OrderRecord>> {
    let query = sqlx::query_as(
        "select id as transaction_id, source, source_key, reference, 'superseded' as state,
             source_word as merchant_status, merchant_reference as name, amount, created_at,
             expires_at, left_at, options::text, false as is_copied, false as is_disputed,
             false as is_due
         from jsonb_array_elements($1) as row, reconciler.transactions
         where (source, source_key, source_state) = (row ->> 0, row ->> 1, 'detached')
             and verdict = 'success' and source_word is null",
    );
    query.bind(Json(rows)).persistent(false).fetch_all(conn).await
}
