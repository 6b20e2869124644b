//! Finds, locks and adds transactions.

use sqlx::{FromRow, PgConnection, Row};

use crate::{
    db::types::counter,
    model::{
        Time,
        channel::AccountChannel,
        entry::Number,
        transaction::{AccountId, Revision, Terms, Transaction, TransactionId},
    },
};

/// Locks a row until the end of the transaction, and reads the clock.
pub async fn lock(
    conn: &mut PgConnection,
    id: TransactionId,
) -> sqlx::Result<Option<(Transaction, Time)>> {
    let row = sqlx::query(
        "select *, clock_timestamp() as now from reconciler.transactions
         where id = $1 for no key update",
    );
    let row = row.bind(id).fetch_optional(conn).await?;
    row.map(|row| Ok((Transaction::from_row(&row)?, row.try_get("now")?))).transpose()
}

pub async fn by_id(
    conn: &mut PgConnection,
    ids: &[TransactionId],
) -> sqlx::Result<Vec<Transaction>> {
    let query = sqlx::query_as("select * from reconciler.transactions where id = any ($1)");
    query.bind(ids).fetch_all(conn).await
}

/// The channel's rows with one of `references`, whatever their status.
pub async fn by_reference(
    conn: &mut PgConnection,
    channel: &AccountChannel,
    default: &AccountId,
    references: &[&Number],
) -> sqlx::Result<Vec<Transaction>> {
    named!(
        query_as,
        "select * from reconciler.transactions t
         where reference = any (:references) and reconciler.is_in(t, :kind, :spellings)",
        references,
        kind = channel.kind,
        spellings = channel.spellings(default),
    )
    .fetch_all(conn)
    .await
}

/// Up to `most` of the rows that wait on the channel's list and are due by `due_by`, after the id
/// `after`.
pub async fn due_on_list(
    conn: &mut PgConnection,
    channel: &AccountChannel,
    default: &AccountId,
    due_by: Time,
    after: TransactionId,
    most: usize,
) -> sqlx::Result<Vec<Transaction>> {
    named!(
        query_as,
        "select * from reconciler.transactions t
         where reconciler.waits_in(t, :kind, :spellings) and next_check_at <= :due_by
             and id + 0 > :after
         order by id + 0 limit :most",
        kind = channel.kind,
        spellings = channel.spellings(default),
        due_by,
        after,
        most = counter(most),
    )
    .persistent(false)
    .fetch_all(conn)
    .await
}

/// How many rows wait on the channel's list and are due by `due_by`, and when the oldest began.
pub async fn count_due_on_list(
    conn: &mut PgConnection,
    channel: &AccountChannel,
    default: &AccountId,
    due_by: Time,
) -> sqlx::Result<(i64, Option<Time>)> {
    named!(
        query_as,
        "select count(*), min(coalesce(began_at, created_at)) from reconciler.transactions t
         where reconciler.waits_in(t, :kind, :spellings) and next_check_at <= :due_by",
        kind = channel.kind,
        spellings = channel.spellings(default),
        due_by,
    )
    .persistent(false)
    .fetch_one(conn)
    .await
}

/// The invoices that are flagged for the amount of a payment that another order also reports.
pub async fn sharing_a_payment(conn: &mut PgConnection) -> sqlx::Result<Vec<TransactionId>> {
    let sharing = sqlx::query_scalar(
        "select id from reconciler.transactions flagged
         where review_reason in ('amount_mismatch', 'amount_missing') and exists (
             select from reconciler.transactions other
             where reconciler.is_on_number(other, reconciler.trimmed(flagged.reference))
                 and (other.kind, other.singapay_id) = (flagged.kind, flagged.singapay_id)
                 and other.id <> flagged.id
             offset 0)",
    );
    sharing.fetch_all(conn).await
}

/// Stores a locked row's terms and dates, and returns its new revision.
pub async fn rewrite_terms(conn: &mut PgConnection, row: &Transaction) -> sqlx::Result<Revision> {
    let Terms { kind, reference, amount, account, merchant_reference, expires_at, options } =
        &row.terms;
    named!(
        query_scalar,
        "update reconciler.transactions
         set kind = :kind, reference = :reference, amount = :amount, account_id = :account,
             merchant_reference = :merchant_reference, expires_at = :expires_at,
             options = :options::jsonb, created_at = :created_at, began_at = :began_at,
             known_at = now(), revision = revision + 1
         where id = :id returning revision",
        kind,
        reference,
        amount,
        account,
        merchant_reference,
        expires_at,
        options,
        created_at = row.created_at,
        began_at = row.began_at,
        id = row.id,
    )
    .fetch_one(conn)
    .await
}

/// `None` when the transaction is tracked already.
pub async fn insert(
    conn: &mut PgConnection,
    terms: &Terms,
    created_at: Option<Time>,
) -> sqlx::Result<Option<Transaction>> {
    let Terms { kind, reference, amount, account, merchant_reference, expires_at, options } = terms;
    named!(
        query_as,
        "insert into reconciler.transactions
             (kind, reference, amount, account_id, merchant_reference, expires_at, options,
             created_at)
         values (:kind, :reference, :amount, :account, :merchant_reference, :expires_at,
             :options::jsonb, coalesce(:created_at, now()))
         on conflict do nothing returning *",
        kind,
        reference,
        amount,
        account,
        merchant_reference,
        expires_at,
        options,
        created_at,
    )
    .fetch_optional(conn)
    .await
}

pub async fn wake_replicas(conn: &mut PgConnection) -> sqlx::Result<()> {
    sqlx::query("select pg_notify('reconciler_wake', '')").execute(conn).await.map(drop)
}

/// Makes rows due that were inserted while triggers were off. Returns how many there were.
pub async fn schedule_strays(conn: &mut PgConnection) -> sqlx::Result<u64> {
    let scheduled = sqlx::query(
        "update reconciler.transactions set revision = revision + 1, next_check_at = now()
         where id = any (array(
             select id from reconciler.transactions
             where status = 'pending' and next_check_at is null and review_reason is null
                 and attempts = 0 and not_before is null
             limit 20000 for no key update skip locked))",
    );
    Ok(scheduled.execute(conn).await?.rows_affected())
}
