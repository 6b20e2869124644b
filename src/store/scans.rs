//! Which lists are waited on, and how far each has been read.

use std::time::Duration;

use sqlx::{FromRow, PgConnection, Row, types::Json};

use super::{
    queue::{Lease, Reach, Slots},
    statements::CLAIM_PAGE,
    types::{accounts, counter, interval},
};
use crate::domain::{
    Time,
    kind::Kind,
    pause::Lane,
    scan::{Needs, Position, Round},
    transaction::{AccountId, Revision, Transaction},
};

/// A list that rows are waiting on, and that is not paused.
#[derive(FromRow)]
pub struct Awaited {
    pub kind: Kind,
    pub account_id: AccountId,
    pub pending: bool,
    pub due: bool,
    pub due_at: Time,
    pub next_page_at: Option<Time>,
    /// No replica holds it, and its interval has passed.
    pub free: bool,
    /// It has had a round since the `Reach`'s `due_by`.
    pub done: bool,
    pub in_round: bool,
    /// A replica is fetching a page.
    pub leased: bool,
    pub read_before: bool,
    /// QRIS rows that come due within one interval.
    #[sqlx(try_from = "i64")]
    pub soon: usize,
}

/// A lease on one page of a list.
#[derive(Clone)]
pub struct Scan {
    pub lane: Lane,
    pub position: Position,
    pub round: Option<Round>,
    pub probe: bool,
    lease: Revision,
}

/// Counts `soon` no further than `most`.
pub async fn awaited(
    conn: &mut PgConnection,
    reach: &Reach,
    qris_interval: Duration,
    most: usize,
) -> sqlx::Result<Vec<Awaited>> {
    let (accounts, all_but) = accounts(&reach.accounts);
    sqlx::query_as(sql!("lists"))
        .bind(&reach.default_account)
        .bind(accounts)
        .bind(all_but)
        .bind(interval(qris_interval))
        .bind(reach.due_by)
        .bind(counter(most))
        .fetch_all(conn)
        .await
}

/// `None` when nothing waits any more. Only rows due `within` count, if that is given.
pub async fn needs(
    conn: &mut PgConnection,
    lane: &Lane,
    default: &AccountId,
    within: Option<Duration>,
) -> sqlx::Result<Option<Needs>> {
    let (oldest_order, oldest_doubt, proof): (Option<Time>, _, Option<bool>) =
        sqlx::query_as(sql!("scan_needs"))
            .bind(lane.kind)
            .bind(lane.spellings(default))
            .bind(&lane.account)
            .bind(within.map(interval))
            .persistent(false)
            .fetch_one(conn)
            .await?;
    Ok(oldest_order.map(|oldest_order| Needs {
        oldest_order,
        oldest_doubt,
        proof: proof == Some(true),
    }))
}

pub async fn claim(
    conn: &mut PgConnection,
    lane: &Lane,
    lease: &Lease,
    list_interval: Duration,
) -> sqlx::Result<(Slots, Option<Scan>)> {
    let row = sqlx::query(CLAIM_PAGE.as_str())
        .bind(lane.kind)
        .bind(&lane.account)
        .bind(interval(lease.lead))
        .bind(lease.spacing)
        .bind(interval(lease.length + list_interval))
        .fetch_one(conn)
        .await?;
    let slots = Slots::from_row(&row)?;
    let Some(lease) = row.try_get("lease")? else { return Ok((slots, None)) };
    let covered_from: Option<Time> = row.try_get("covered_from")?;
    let position = Position {
        covered: covered_from.zip(row.try_get("covered_to")?),
        looked_at: row.try_get("looked_at")?,
    };
    // A round that another release left in another form is begun again.
    let round = row.try_get::<Json<Round>, _>("round").ok().map(|round| round.0);
    Ok((
        slots,
        Some(Scan { lane: lane.clone(), position, round, probe: row.try_get("probe")?, lease }),
    ))
}

/// Whether the lease is still ours. If so, it stays ours until the transaction ends.
pub async fn still_held(conn: &mut PgConnection, scan: &Scan) -> sqlx::Result<bool> {
    let held = sqlx::query(
        "select from reconciler.scans where kind = $1 and account_id = $2 and lease = $3
         for update",
    );
    Ok(held
        .bind(scan.lane.kind)
        .bind(&scan.lane.account)
        .bind(scan.lease)
        .fetch_optional(conn)
        .await?
        .is_some())
}

/// Stores the scan's position and round, if the lease is still ours, and gives it up for `rest`.
pub async fn release(conn: &mut PgConnection, scan: &Scan, rest: Duration) -> sqlx::Result<()> {
    sqlx::query(
        "update reconciler.scans
         set lease = lease + 1, leased = false, next_page_at = now() + $4,
             covered_from = $5, covered_to = $6, looked_at = $7, round = $8
         where kind = $1 and account_id = $2 and lease = $3",
    )
    .bind(scan.lane.kind)
    .bind(&scan.lane.account)
    .bind(scan.lease)
    .bind(interval(rest))
    .bind(scan.position.covered.map(|(from, _)| from))
    .bind(scan.position.covered.map(|(_, to)| to))
    .bind(scan.position.looked_at)
    .bind(scan.round.as_ref().map(Json))
    .execute(conn)
    .await
    .map(drop)
}

/// The references of the lane's rows that are due by `due_by`, in order, after `after`.
pub async fn due_references(
    conn: &mut PgConnection,
    lane: &Lane,
    default: &AccountId,
    due_by: Time,
    after: Option<&str>,
    most: usize,
) -> sqlx::Result<Vec<String>> {
    sqlx::query_scalar(
        "select distinct reference from reconciler.transactions
         where kind = $1 and kind in ('va_number', 'payment_link', 'qris')
         and coalesce(account_id, '') = any ($2)
           and (status = 'pending') = any (array[true, false]) and next_check_at <= $3
           and ($4::text is null or reference > $4)
         order by reference limit $5",
    )
    .bind(lane.kind)
    .bind(lane.spellings(default))
    .bind(due_by)
    .bind(after)
    .bind(counter(most))
    .persistent(false)
    .fetch_all(conn)
    .await
}

/// Every row of the lane with one of `references`, whatever its status.
pub async fn orders(
    conn: &mut PgConnection,
    lane: &Lane,
    default: &AccountId,
    references: &[String],
    lock: bool,
) -> sqlx::Result<Vec<Transaction>> {
    let query = if lock {
        transactions!(
            "where reference = any ($1) and kind = $2 and coalesce(account_id, '') = any ($3)
             order by id for no key update"
        )
    } else {
        transactions!(
            "where reference = any ($1) and kind = $2 and coalesce(account_id, '') = any ($3)"
        )
    };
    sqlx::query_as(query)
        .bind(references)
        .bind(lane.kind)
        .bind(lane.spellings(default))
        .fetch_all(conn)
        .await
}
