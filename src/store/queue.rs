//! Finds due rows and claims them, with their slots of the fleet's budget, in one statement.

use std::time::Duration;

use sqlx::{FromRow, PgConnection, Row, postgres::PgRow};

use super::{
    Statement,
    statements::{CLAIM, CLAIM_PROBE, PEEK},
    types::{accounts, counter, interval},
};
use crate::domain::{
    Time,
    kind::{Kind, VaRoute},
    pause::Accounts,
    transaction::{AccountId, Transaction, TransactionId},
};

/// Which rows a replica is looking for.
pub struct ClaimFilter {
    pub default_account: AccountId,
    pub accounts: Accounts,
    /// Accounts whose QRIS rows are about to be answered from the list.
    pub listed: Vec<AccountId>,
    pub due_by: Option<Time>,
}

/// How slots and leases are cut.
pub struct LeaseTerms {
    pub spacing: Duration,
    /// How far ahead a slot may be reserved.
    pub lead: Duration,
    /// From a slot to the last moment at which its request could still reach Singapay.
    pub length: Duration,
    pub intervals: Vec<(Kind, Duration)>,
}

#[derive(FromRow)]
pub struct DueRows {
    pub now: Time,
    #[sqlx(try_from = "i64")]
    pub due: usize,
    /// A paused row could be sent as a probe.
    pub probe: bool,
    pub next_at: Option<Time>,
    pub va_route: Option<VaRoute>,
}

/// The budget, as a claim found it.
#[derive(Clone, Copy, FromRow)]
pub struct Budget {
    pub now: Time,
    pub first_slot: Time,
    /// When not, other claims have reserved all that is near, and this one took nothing.
    pub open: bool,
}

/// Where a run of claims has got to. Going on from here, and not from the ends of the indexes,
/// keeps a claim from wading through what earlier claims left behind, which Postgres cannot clear
/// while an old snapshot is open.
#[derive(Clone, Copy, Default)]
pub struct ClaimCursor {
    oldest: Option<(Time, TransactionId)>,
    youngest: Option<(Time, TransactionId)>,
}

impl ClaimCursor {
    /// Begins again among the youngest, where new rows appear.
    pub fn among_the_oldest(self) -> Self {
        Self { youngest: None, ..self }
    }
}

/// Each row holds its lease, and the `not_before` that it had before the claim.
pub struct Claim {
    pub slots: Budget,
    pub young: Vec<Transaction>,
    pub oldest: Vec<Transaction>,
}

impl ClaimFilter {
    fn bind(&self, statement: &'static str) -> Statement<'static> {
        let (accounts, all_but) = accounts(&self.accounts);
        sqlx::query(statement)
            .bind(&self.default_account)
            .bind(accounts)
            .bind(all_but)
            .bind(&self.listed)
            .bind(self.due_by)
    }
}

impl LeaseTerms {
    fn bind<'q>(&self, statement: Statement<'q>) -> Statement<'q> {
        let (kinds, intervals): (Vec<_>, Vec<_>) =
            self.intervals.iter().map(|(kind, span)| (*kind, interval(*span))).unzip();
        statement
            .bind(interval(self.lead))
            .bind(self.spacing)
            .bind(interval(self.length))
            .bind(intervals)
            .bind(kinds)
    }
}

/// Counts no further than `most`.
pub async fn peek(
    conn: &mut PgConnection,
    filter: &ClaimFilter,
    most: usize,
) -> sqlx::Result<DueRows> {
    DueRows::from_row(&filter.bind(&PEEK).bind(counter(most)).fetch_one(conn).await?)
}

/// Takes up to `young` of the youngest due rows, and fills up to `most` with the longest due.
pub async fn claim(
    conn: &mut PgConnection,
    filter: &ClaimFilter,
    lease: &LeaseTerms,
    cursor: &mut ClaimCursor,
    most: usize,
    young: usize,
) -> sqlx::Result<Claim> {
    let mut statement = lease.bind(filter.bind(&CLAIM)).bind(counter(most)).bind(counter(young));
    for end in [cursor.oldest, cursor.youngest] {
        statement =
            statement.bind(end.map(|(at, _)| at)).bind(end.map_or(TransactionId(0), |(_, id)| id));
    }
    let claim = read_claim(&statement.fetch_all(conn).await?)?;
    cursor.oldest = claim
        .oldest
        .iter()
        .filter_map(|row| Some((row.polling.next_check_at?, row.id)))
        .max()
        .or(cursor.oldest);
    cursor.youngest = claim.young.iter().map(|row| (row.began(), row.id)).min().or(cursor.youngest);
    Ok(claim)
}

pub async fn claim_probe(
    conn: &mut PgConnection,
    filter: &ClaimFilter,
    lease: &LeaseTerms,
) -> sqlx::Result<Claim> {
    read_claim(&lease.bind(filter.bind(&CLAIM_PROBE)).fetch_all(conn).await?)
}

fn read_claim(rows: &[PgRow]) -> sqlx::Result<Claim> {
    let slots = Budget::from_row(rows.first().ok_or(sqlx::Error::RowNotFound)?)?;
    let mut claim = Claim { slots, young: Vec::new(), oldest: Vec::new() };
    for row in rows {
        let Some(young) = row.try_get("young")? else { continue };
        let mut transaction = Transaction::from_row(row)?;
        transaction.polling.not_before = row.try_get("free_at")?;
        if young { &mut claim.young } else { &mut claim.oldest }.push(transaction);
    }
    Ok(claim)
}
