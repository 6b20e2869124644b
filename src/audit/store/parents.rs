//! Ties payments to orders that name another reference.

use serde::Serialize;
use sqlx::{FromRow, PgConnection, Row, postgres::PgRow, types::Json};

use super::runs::RunId;
use crate::{
    audit::rules::Order,
    db::types::channel,
    model::{channel::AccountChannel, kind::Kind, span::Span},
};

/// The order that a payment under another reference was made for.
pub struct Parent {
    /// Which of the payments.
    pub index: usize,
    pub order: Order,
    pub channel: AccountChannel,
    /// Its present reference has been paid too.
    pub has_payment: bool,
}

/// What ties a payment to an order: the row that it was an attempt of, or its name.
#[derive(Serialize)]
pub struct Clue<'a> {
    pub index: usize,
    pub merchant_row: Option<&'a (String, String)>,
    pub name: Option<&'a str>,
}

/// `kinds` are those that an order may be of, and `span` is where entries of one name are sought.
pub async fn find(
    conn: &mut PgConnection,
    run: RunId,
    clues: &[Clue<'_>],
    kinds: &[Kind],
    span: Span,
) -> sqlx::Result<Vec<Parent>> {
    let Span { from, to } = span;
    let query = named!(query, sql!("parents"), run, clues = Json(clues), kinds, from, to);
    let parent = |row: PgRow| {
        let index = row.try_get::<i32, _>("index")?.unsigned_abs() as usize;
        Ok(Parent {
            index,
            order: Order::from_row(&row)?,
            channel: channel(&row)?,
            has_payment: row.try_get("has_payment")?,
        })
    };
    query.persistent(false).try_map(parent).fetch_all(conn).await
}

/// The attempts that the merchant's `rows` have gone on from, and that Singapay has told the daemon
/// were paid, without their row having been written.
pub async fn paid_attempts(
    conn: &mut PgConnection,
    rows: &[&(String, String)],
) -> sqlx::Result<Vec<Order>> {
    let query = sqlx::query_as(
        "select id as transaction_id, source, source_key, reference, 'superseded' as state,
             source_word as word, merchant_reference as name, amount, created_at, expires_at,
             options::text
         from jsonb_array_elements($1) as row, reconciler.transactions
         where (source, source_key, source_state) = (row ->> 0, row ->> 1, 'detached')
             and verdict = 'success' and source_word is null",
    );
    query.bind(Json(rows)).persistent(false).fetch_all(conn).await
}
