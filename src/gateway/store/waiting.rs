//! What waits for a request. Nothing here takes a lock.

use std::time::Duration;

use sqlx::{FromRow, PgConnection, Row, postgres::PgRow, types::Json};
use strum::VariantArray;

use crate::{
    config::Policies,
    db::types::{accounts, channel, counter, interval},
    gateway::priority::FRESH_FOR,
    model::{
        Time,
        channel::AccountChannel,
        kind::{Kind, VaRoute},
        pause::Accounts,
        reading::{Reader, Reading, WORTH_A_LIST},
        transaction::AccountId,
    },
};

/// Which rows a replica may ask about.
#[derive(sqlx::Encode)]
pub struct ClaimFilter {
    default_account: AccountId,
    accounts: Vec<AccountId>,
    all_but: bool,
    held_channels: Vec<String>,
    held_up_to: Vec<Time>,
    due_by: Option<Time>,
}

composite!(ClaimFilter, "reconciler.claim_filter");

impl ClaimFilter {
    pub fn new(default_account: &AccountId, open: &Accounts, due_by: Option<Time>) -> Self {
        let (listed, all_but) = accounts(open);
        Self {
            default_account: default_account.clone(),
            accounts: listed.to_vec(),
            all_but,
            held_channels: Vec::new(),
            held_up_to: Vec::new(),
            due_by,
        }
    }

    /// Leaves out the channel's rows, but for fresh ones that began after `up_to`. Of two calls for
    /// one channel, the first counts.
    pub fn hold(&mut self, channel: &AccountChannel, up_to: Time) {
        self.held_channels.push(format!("{} {}", channel.kind, channel.account.0));
        self.held_up_to.push(up_to);
    }
}

#[derive(FromRow)]
pub struct WaitingRows {
    #[sqlx(try_from = "i64")]
    pub count: usize,
    pub fresh: bool,
    pub background: bool,
    /// When the next row comes due.
    pub next_at: Option<Time>,
    pub va_route: Option<VaRoute>,
}

/// A list's reader that rows or numbers wait on.
pub struct WaitingList {
    pub channel: AccountChannel,
    pub reader: Reader,
    pub has_pending_row: bool,
    /// Of the row that comes due first.
    pub due_at: Time,
    /// When the youngest fresh transaction began that it would be read for.
    pub fresh_since: Option<Time>,
    /// When its rest ends, or its lease.
    pub next_page_at: Option<Time>,
    pub leased: bool,
    pub reading: Option<Reading>,
    /// When its last finished round began.
    pub looked_at: Option<Time>,
    /// Enough rows that could be asked about singly come due within one interval.
    pub is_worth_a_shortcut: bool,
}

impl FromRow<'_, PgRow> for WaitingList {
    fn from_row(row: &PgRow) -> sqlx::Result<Self> {
        Ok(Self {
            channel: channel(row)?,
            reader: row.try_get("reader")?,
            has_pending_row: row.try_get("pending")?,
            due_at: row.try_get("due_at")?,
            fresh_since: row.try_get("fresh_since")?,
            next_page_at: row.try_get("next_page_at")?,
            leased: row.try_get("leased")?,
            reading: reading(row),
            looked_at: row.try_get("looked_at")?,
            is_worth_a_shortcut: row.try_get::<i64, _>("soon")? >= counter(WORTH_A_LIST).into(),
        })
    }
}

/// One that another release left in another form is begun again.
pub fn reading(row: &PgRow) -> Option<Reading> {
    row.try_get::<Json<Reading>, _>("reading").ok().map(|reading| reading.0)
}

/// Counts no further than `most`.
pub async fn rows(
    conn: &mut PgConnection,
    filter: &ClaimFilter,
    most: usize,
) -> sqlx::Result<WaitingRows> {
    named!(query_as, sql!("due_rows"), filter, most = counter(most), fresh_for = FRESH_FOR)
        .fetch_one(conn)
        .await
}

pub async fn lists(
    conn: &mut PgConnection,
    default_account: &AccountId,
    policies: &Policies,
) -> sqlx::Result<Vec<WaitingList>> {
    let listed = Kind::VARIANTS.iter().filter(|kind| kind.has_list());
    let (kinds, intervals): (Vec<Kind>, Vec<Duration>) =
        listed.map(|&kind| (kind, interval(policies.interval(kind)))).unzip();
    named!(
        query_as,
        sql!("waiting_lists"),
        default_account,
        kinds,
        intervals,
        most = counter(WORTH_A_LIST),
        fresh_for = FRESH_FOR
    )
    .fetch_all(conn)
    .await
}

/// The channels that have a row due by `due_by`, or by now.
pub async fn due_channels(
    conn: &mut PgConnection,
    default_account: &AccountId,
    due_by: Option<Time>,
) -> sqlx::Result<Vec<AccountChannel>> {
    let query = named!(
        query,
        "select distinct kind, coalesce(nullif(account, ''), :default_account) as account_id
         from reconciler.next_checks(:kinds) where next_check_at <= least(now(), :due_by)",
        default_account,
        kinds = Kind::VARIANTS,
        due_by,
    );
    query.try_map(|row| channel(&row)).fetch_all(conn).await
}
