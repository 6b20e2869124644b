//! The write-backs that are owed, webhooks among them.

use sqlx::PgConnection;

use crate::domain::{
    Time,
    invoice::SKEW,
    status::{Review, Status},
    transaction::{Transaction, TransactionId},
};

/// Each is taken by a loop of its own.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Owed {
    /// The merchant's table has not refused it.
    Unrefused,
    Refused,
    Webhooks,
}

pub async fn take(
    conn: &mut PgConnection,
    sources: &[&str],
    which: Owed,
    due_by: Option<Time>,
) -> sqlx::Result<Option<TransactionId>> {
    let flags = ["", Review::WriteFailed.into(), Review::UnmappedStatus.into()];
    let flags = match which {
        Owed::Unrefused => &flags[..1],
        Owed::Refused => &flags[1..],
        Owed::Webhooks => &flags[..],
    };
    let webhooks = which == Owed::Webhooks;
    named!(query_scalar, sql!("take_owed"), sources, webhooks, flags, due_by)
        .fetch_optional(conn)
        .await
}

/// Whether `row` may have its webhook sent as far as the others on its number go. A handler can
/// only pick an open order of that number, and two that run at once may pick the same one. So they
/// go one at a time, oldest first. The turn is held until the caller's transaction ends.
pub async fn take_turn_on_number(conn: &mut PgConnection, row: &Transaction) -> sqlx::Result<bool> {
    let number = &row.terms.number();
    let lock = "select pg_try_advisory_xact_lock(hashtext('reconciler webhook'), hashtext($1))";
    let is_free = named!(
        query_scalar,
        "select not exists (
             select from reconciler.transactions t
             where reconciler.is_on_number(t, :number) and id <> :id and write_due_at is not null
                 and (webhook_state in ('unanswered', 'accepted') and webhook_wait_until > now()
                     or source = :source and (created_at, id) < (:created_at, :id) and case
                         when webhook_state in ('untried', 'requested') then review_reason is null
                         else webhook_state <> 'accepted' and review_reason = 'write_failed' end))",
        number,
        id = row.id,
        source = row.source_row.as_ref().map(|source_row| &source_row.source),
        created_at = row.created_at,
    );
    Ok(sqlx::query_scalar(lock).bind(number).fetch_one(&mut *conn).await?
        && is_free.fetch_one(conn).await?)
}

/// The key of another order on `row`'s number that has been marked paid since `paid_at`, and that
/// no payment accounts for. The handler may have given it this row's.
pub async fn unexplained_neighbour(
    conn: &mut PgConnection,
    row: &Transaction,
    paid_at: Time,
) -> sqlx::Result<Option<String>> {
    named!(
        query_scalar,
        "select source_key from reconciler.orders
         where number = :number and kind = :kind and source = :source
             and transaction_id is distinct from :id and meaning = 'success'
             and (created_at >= :since or seen_leaving and left_at >= :since) and not owns_payment
         limit 1",
        number = row.terms.number(),
        kind = row.terms.kind,
        source = row.source_row.as_ref().map(|source_row| &source_row.source),
        id = row.id,
        since = paid_at - SKEW,
    )
    .persistent(false)
    .fetch_optional(conn)
    .await
}

/// Makes due the writes that were held while the source's mapping was in doubt.
pub async fn release_held(conn: &mut PgConnection, source: &str) -> sqlx::Result<()> {
    let release = sqlx::query(
        "update reconciler.transactions set revision = revision + 1, write_due_at = now()
         where id = any (array(
             select id from reconciler.transactions
             where source = $1 and write_due_at > now() and status = 'expired'
                 and review_reason is null
             for no key update skip locked))",
    );
    release.bind(source).execute(conn).await.map(drop)
}

/// Rows that `action = "none"` left pending are owed after all, if one of `statuses` is theirs.
pub async fn owe_again(
    conn: &mut PgConnection,
    source: &str,
    statuses: &[Status],
) -> sqlx::Result<()> {
    let owe = sqlx::query(
        "update reconciler.transactions set revision = revision + 1, write_due_at = now()
         where id = any (array(
             select id from reconciler.transactions
             where source = $1 and source_state in ('open', 'returned')
                 and source_state <> 'detached' and status = any ($2) and write_due_at is null
             for no key update skip locked))",
    );
    owe.bind(source).bind(statuses).execute(conn).await.map(drop)
}

/// Locks those of `rows` that are as they were read, and whose write no earlier attempt has a say
/// in.
pub async fn lock_plain(
    conn: &mut PgConnection,
    rows: &[&Transaction],
) -> sqlx::Result<Vec<TransactionId>> {
    let ids = Vec::from_iter(rows.iter().map(|row| row.id));
    let revisions = Vec::from_iter(rows.iter().map(|row| row.revision));
    named!(
        query_scalar,
        "select wanted.id
         from unnest(:ids::bigint[], :revisions::bigint[]) as wanted (id, revision),
             lateral (
                 select from reconciler.transactions t
                 where (t.id, t.revision) = (wanted.id, wanted.revision) and not exists (
                     select from reconciler.transactions
                     where (source, source_key, source_state) = (t.source, t.source_key, 'detached')
                     offset 0)
                 for no key update skip locked) as locked",
        ids,
        revisions,
    )
    .fetch_all(conn)
    .await
}
