//! The entries read from Singapay's lists, and the order that each one paid.

use std::collections::HashSet;

use sqlx::{PgConnection, types::Json};

use super::types::counter;
use crate::domain::{
    Time,
    matching::{Entry, Payment},
    pause::Lane,
    transaction::{AccountId, Terms, TransactionId},
};

/// Stores a page that was read in the round begun at `began_at`. Returns whether its last entry
/// was stored, just as it is now, before that round.
pub async fn store(
    conn: &mut PgConnection,
    lane: &Lane,
    entries: &[Entry],
    began_at: Time,
) -> sqlx::Result<bool> {
    let Some(last) = entries.last() else { return Ok(false) };
    let mut seen = HashSet::new();
    let entries: Vec<_> = entries.iter().filter(|entry| seen.insert(&entry.id)).collect();
    let finality: Vec<&str> = entries.iter().map(|entry| entry.finality().into()).collect();
    sqlx::query(sql!("store_page"))
        .bind(lane.kind)
        .bind(&lane.account)
        .bind(began_at)
        .bind(entries.iter().map(Json).collect::<Vec<_>>())
        .bind(finality)
        .execute(&mut *conn)
        .await?;
    sqlx::query_scalar(
        "select changed_at < $4 from reconciler.payments
         where kind = $1 and account_id = $2 and entry_id = $3",
    )
    .bind(lane.kind)
    .bind(&lane.account)
    .bind(&last.id.0)
    .bind(began_at)
    .fetch_one(conn)
    .await
}

/// References that have news, or whose orders dispute a payment, in order, after `after`.
pub async fn references_to_match(
    conn: &mut PgConnection,
    lane: &Lane,
    default: &AccountId,
    after: Option<&str>,
    most: usize,
) -> sqlx::Result<Vec<String>> {
    sqlx::query_scalar(
        "select reference from (
             select reference from reconciler.payments
             where kind = $1 and account_id = $2 and not matched
             union
             select reference from reconciler.transactions
             where review_reason = 'conflict' and status = 'pending'
                 and kind = $1 and coalesce(account_id, '') = any ($3)
         ) as news
         where $4::text is null or reference > $4 order by reference limit $5",
    )
    .bind(lane.kind)
    .bind(&lane.account)
    .bind(lane.spellings(default))
    .bind(after)
    .bind(counter(most))
    .fetch_all(conn)
    .await
}

pub async fn of(
    conn: &mut PgConnection,
    lane: &Lane,
    references: &[String],
) -> sqlx::Result<Vec<Payment>> {
    let rows: Vec<(Json<Entry>, Option<TransactionId>, bool)> = sqlx::query_as(
        "select entry, transaction_id, not matched from reconciler.payments
         where reference = any ($3) and kind = $1 and account_id = $2 order by made_at",
    )
    .bind(lane.kind)
    .bind(&lane.account)
    .bind(references)
    .fetch_all(conn)
    .await?;
    Ok(rows
        .into_iter()
        .map(|(Json(entry), order, fresh)| Payment { entry, order, fresh })
        .collect())
}

/// Fails, and with it the caller's transaction, unless the payment was nobody's.
pub async fn give(
    conn: &mut PgConnection,
    lane: &Lane,
    entry: &Entry,
    order: TransactionId,
) -> sqlx::Result<()> {
    sqlx::query(
        "update reconciler.payments set transaction_id = $4
         where kind = $1 and account_id = $2 and entry_id = $3 and transaction_id is null
         returning true",
    )
    .bind(lane.kind)
    .bind(&lane.account)
    .bind(&entry.id.0)
    .bind(order)
    .fetch_one(conn)
    .await
    .map(drop)
}

/// Leaves alone what a round later than `began_at` has changed.
pub async fn mark_matched(
    conn: &mut PgConnection,
    lane: &Lane,
    references: &[String],
    began_at: Time,
) -> sqlx::Result<()> {
    sqlx::query(
        "update reconciler.payments set matched = true
         where reference = any ($3) and kind = $1 and account_id = $2 and not matched
         and changed_at <= $4",
    )
    .bind(lane.kind)
    .bind(&lane.account)
    .bind(references)
    .bind(began_at)
    .execute(conn)
    .await
    .map(drop)
}

/// For `show`: what the lists hold for a VA number or link, in any account.
pub async fn seen_for(
    conn: &mut PgConnection,
    terms: &Terms,
) -> sqlx::Result<Vec<(Json<Entry>, Option<TransactionId>)>> {
    sqlx::query_as(
        "select entry, transaction_id from reconciler.payments
         where reference = $1 and kind = $2 order by made_at desc limit 50",
    )
    .bind(&terms.reference)
    .bind(terms.kind)
    .fetch_all(conn)
    .await
}
