//! The VA numbers and links that are to be matched.

use std::time::Duration;

use sqlx::{FromRow, PgConnection};

use crate::{
    db::types::{counter, interval},
    model::{Time, channel::AccountChannel, entry::Number, kind::Kind, transaction::AccountId},
};

/// One note that a number has changed.
#[derive(FromRow)]
pub struct ChangedNumber {
    pub id: i64,
    pub kind: Kind,
    /// Empty for the default account.
    pub account_id: AccountId,
    pub number: Number,
    /// Only a check has come due, or a reading has ended.
    pub routine: bool,
}

/// Takes up to `most` notes, news first, and keeps other replicas from them for `lease`.
pub async fn take(
    conn: &mut PgConnection,
    most: usize,
    lease: Duration,
) -> sqlx::Result<Vec<ChangedNumber>> {
    sqlx::query_as(
        "update reconciler.changed_numbers set ready_at = now() + $2
         where id = any (array(
             select id from reconciler.changed_numbers where ready_at <= now()
             order by routine, id limit $1 for update skip locked))
         returning id, kind, reconciler.trimmed(account_id) as account_id, number, routine",
    )
    .bind(counter(most))
    .bind(interval(lease))
    .fetch_all(conn)
    .await
}

pub async fn forget(conn: &mut PgConnection, ids: &[i64]) -> sqlx::Result<()> {
    let forget = sqlx::query("delete from reconciler.changed_numbers where id = any ($1)");
    forget.bind(ids).execute(conn).await.map(drop)
}

/// Makes notes that were taken too early due again.
pub async fn give_back(conn: &mut PgConnection, ids: &[i64]) -> sqlx::Result<()> {
    let give_back =
        sqlx::query("update reconciler.changed_numbers set ready_at = now() where id = any ($1)");
    give_back.bind(ids).execute(conn).await.map(drop)
}

pub async fn queue(
    conn: &mut PgConnection,
    channel: &AccountChannel,
    number: &Number,
) -> sqlx::Result<()> {
    let AccountChannel { kind, account } = channel;
    named!(
        query,
        "insert into reconciler.changed_numbers (kind, account_id, number)
         values (:kind, :account, :number)",
        kind,
        account,
        number,
    )
    .execute(conn)
    .await
    .map(drop)
}

/// Queues the numbers of the channel's rows that are due by `due_by`.
pub async fn queue_due(
    conn: &mut PgConnection,
    channel: &AccountChannel,
    default: &AccountId,
    due_by: Time,
) -> sqlx::Result<()> {
    let AccountChannel { kind, account } = channel;
    named!(
        query,
        "insert into reconciler.changed_numbers (kind, account_id, number, routine)
         select :kind, :account, reference, true from reconciler.transactions t
         where reconciler.waits_in(t, :kind, :spellings) and next_check_at <= :due_by
         except select kind, account_id, number, routine from reconciler.changed_numbers
         where ready_at <= now()",
        kind,
        account,
        spellings = channel.spellings(default),
        due_by,
    )
    .persistent(false)
    .execute(conn)
    .await
    .map(drop)
}
