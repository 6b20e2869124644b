//! Selects transactions for a person, a page at a time.

use sqlx::PgConnection;

use crate::model::{
    Time,
    kind::Kind,
    status::{Review, Status},
    transaction::{AccountId, Transaction, TransactionId},
};

const PAGE: i32 = 1000;

#[derive(Default)]
pub struct Filter {
    pub status: Option<Status>,
    pub kind: Option<Kind>,
    pub account: Option<AccountId>,
    pub default_account: AccountId,
    /// `Some(None)` is any flag.
    pub review: Option<Option<Review>>,
    /// Only those that are pending or flagged.
    pub is_open: bool,
    pub since: Option<Time>,
    /// This moment is not in it.
    pub until: Option<Time>,
    /// The times are those of its events, and not when it was made.
    pub by_events: bool,
    /// Where the last page ended.
    pub below: Option<TransactionId>,
}

/// Newest first, and empty at the end.
pub async fn next_page(
    conn: &mut PgConnection,
    filter: &mut Filter,
) -> sqlx::Result<Vec<Transaction>> {
    let query = named!(
        query_as,
        sql!("list"),
        status = filter.status,
        kind = filter.kind,
        account = &filter.account,
        default_account = &filter.default_account,
        flagged = filter.review.is_some(),
        review = filter.review.flatten(),
        is_open = filter.is_open,
        since = filter.since,
        until = filter.until,
        by_events = filter.by_events,
        below = filter.below,
        most = PAGE,
    );
    let page: Vec<Transaction> = query.persistent(false).fetch_all(conn).await?;
    filter.below = page.last().map(|row| row.id).or(filter.below);
    Ok(page)
}
