//! The write-backs that are owed, webhooks among them.

use sqlx::{AssertSqlSafe, PgConnection};

use crate::{
    db::sqlstate,
    model::{
        Time,
        kind::Kind,
        source_link::WRITE_IS_LATE,
        status::{Review, Status},
        transaction::{Transaction, TransactionId},
    },
};

/// Each is taken by a loop of its own.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Owed<'a> {
    /// The merchant's table has not refused it.
    Unrefused,
    Refused,
    /// But for the kinds whose handler is held.
    Webhooks {
        held_kinds: &'a [Kind],
    },
}

pub async fn take(
    conn: &mut PgConnection,
    sources: &[&str],
    which: Owed<'_>,
    due_by: Option<Time>,
) -> sqlx::Result<Option<Transaction>> {
    let flags = ["", Review::WriteFailed.into(), Review::UnmappedStatus.into()];
    let (flags, webhooks, held_kinds) = match which {
        Owed::Unrefused => (&flags[..1], false, &[][..]),
        Owed::Refused => (&flags[1..], false, &[][..]),
        Owed::Webhooks { held_kinds } => (&flags[..], true, held_kinds),
    };
    named!(query_as, sql!("take_owed"), sources, webhooks, flags, due_by, held_kinds)
        .fetch_optional(conn)
        .await
}

/// The rows of these sources that have no flag, and whose write or webhook is late.
pub async fn late(conn: &mut PgConnection, sources: &[&str]) -> sqlx::Result<Vec<TransactionId>> {
    named!(
        query_scalar,
        "select id from reconciler.transactions
         where source = any (:sources) and write_due_at is not null
             and reconciler.owed_queue(webhook_state, review_reason) in ('', 'webhook ')
             and coalesce(write_from, write_due_at) <= now() - :late::interval
             and webhook_state is distinct from 'accepted'",
        sources,
        late = WRITE_IS_LATE,
    )
    .persistent(false)
    .fetch_all(conn)
    .await
}

/// Waits until no other session is writing to the source, and keeps the turn until the transaction
/// on `conn` ends. Returns whether it got the turn before `lock_timeout`.
///
/// Call it first in a transaction, because it begins that again once it has the turn. `now()` is
/// when a transaction began, so the rows that a `then` dates with it are in the order of writing.
pub async fn take_turn_on_source(conn: &mut PgConnection, source: &str) -> sqlx::Result<bool> {
    let wait = sqlx::query_scalar(
        "select hashtext($1) from pg_advisory_lock(hashtext('reconciler write'), hashtext($1))",
    );
    let hash: i32 = match wait.bind(source).fetch_one(&mut *conn).await {
        Err(error) if sqlstate(&error) == "55P03" => {
            return sqlx::raw_sql("rollback; begin").execute(conn).await.map(|_| false);
        }
        hash => hash?,
    };
    // In one message, so that a pooler cannot hand the session on while it holds the lock.
    let key = format!("hashtext('reconciler write'), '{hash}'");
    let keep =
        format!("commit; begin; select pg_advisory_xact_lock({key}), pg_advisory_unlock({key})");
    sqlx::raw_sql(AssertSqlSafe(keep)).execute(conn).await.map(|_| true)
}

/// Whether `row` may have its webhook sent as far as the others on its number go. A handler can
/// only pick an open order of that number, and two that run at once may pick the same one. So they
/// go one at a time, oldest first, but none waits for one that waits for a person. The turn is held
/// until the caller's transaction ends.
pub async fn take_turn_on_number(conn: &mut PgConnection, row: &Transaction) -> sqlx::Result<bool> {
    let number = &row.terms.number();
    let lock = "select pg_try_advisory_xact_lock(hashtext('reconciler webhook'), hashtext($1))";
    let is_free = named!(
        query_scalar,
        "select not exists (
             select from reconciler.transactions t
             where reconciler.is_on_number(t, :number) and id <> :id and write_due_at is not null
                 and (webhook_state in ('unanswered', 'accepted') and webhook_wait_until > now()
                     or source = :source and (created_at, id) < (:created_at, :id)
                         and webhook_state <> 'accepted' and (review_reason is null
                             or review_reason = 'write_failed' and error_code <> 'write_held')))",
        number,
        id = row.id,
        source = row.source_link.as_ref().map(|source_link| &source_link.source),
        created_at = row.created_at,
    );
    Ok(sqlx::query_scalar(lock).bind(number).fetch_one(&mut *conn).await?
        && is_free.fetch_one(conn).await?)
}

/// Makes due the writes that were held while the source's mapping was in doubt.
pub async fn release_held(conn: &mut PgConnection, source: &str) -> sqlx::Result<()> {
    let release = sqlx::query(
        "update reconciler.transactions set revision = revision + 1, write_due_at = now()
         where id = any (array(
             select id from reconciler.transactions
             where source = $1 and write_due_at > now() and status = 'expired'
                 and (review_reason is null or error_code = 'mapping_in_doubt')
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
