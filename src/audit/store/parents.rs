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

/// The attempts that the merchant's `rows` have gone on from, and that were paid.
pub async fn paid_attempts(
    conn: &mut PgConnection,
    rows: &[(&str, &str)],
) -> sqlx::Result<Vec<OrderRecord>> {
    named!(query_as, sql!("paid_attempts"), rows = Json(rows))
        .persistent(false)
        .fetch_all(conn)
        .await
}

/// The paid orders that were made in `span` and bear one of `names`.
pub async fn paid_namesakes(
    conn: &mut PgConnection,
    names: &[&str],
    span: Span,
) -> sqlx::Result<Vec<OrderRecord>> {
    let query = sqlx::query_as(
        "select *, false as is_due from reconciler.books
         where created_at between $2 and $3 and name = any ($1) and state = 'paid'",
    );
    query.bind(names).bind(span.from).bind(span.to).persistent(false).fetch_all(conn).await
}
