//! All SQL on the `reconciler` schema. Times are the database's, never a replica's.

/// A statement from `sql/`.
macro_rules! sql {
    ($name:literal) => {
        include_str!(concat!("sql/", $name, ".sql"))
    };
}

/// The columns that `Transaction` is read from, of a table named `t`.
macro_rules! columns {
    () => {
        "t.id, t.revision, t.kind, t.reference, t.amount, t.account_id, t.merchant_reference,
         t.expires_at, t.options::text, t.created_at, t.began_at, t.status, t.review_reason,
         t.settled_at, t.left_at, t.resolved_at,
         t.verdict, t.singapay_id, t.singapay_status, t.reported_amount, t.fee, t.failure_code,
         t.failure_reason, t.finished_at, t.attempts, t.misses, t.last_checked_at,
         t.next_check_at, t.not_before, t.last_error, t.error_code,
         t.lease, t.source, t.source_key,
         t.source_state, t.source_word, t.source_standing, t.source_fingerprint, t.write_due_at,
         t.write_attempts"
    };
}

/// Selects whole transactions.
macro_rules! transactions {
    ($rest:literal) => {
        concat!("select ", columns!(), " from reconciler.transactions t ", $rest)
    };
}

/// The rows of a table named `t` that wait on the list of kind `$1`, whose account they spell as in
/// `$2`. It is written so that the index `transactions_listed` serves.
macro_rules! listed {
    () => {
        "t.kind = $1 and t.kind in ('va_number', 'payment_link', 'qris')
         and reconciler.trimmed(coalesce(t.account_id, '')) = any ($2)
         and (t.status = 'pending') = any (array[true, false]) and t.next_check_at is not null"
    };
}

mod connection;
pub mod deliveries;
pub mod fleet;
pub mod lists;
pub mod numbers;
pub mod orders;
pub mod pauses;
pub mod payments;
pub mod queue;
pub mod reports;
pub mod retention;
pub mod rows;
pub mod schema;
pub mod source_rows;
mod statements;
mod types;
pub mod untracked;

pub use connection::{Db, SHORT_LOCKS, connect, describe, is_outage, sqlstate};

type Statement<'q> = sqlx::query::Query<'q, sqlx::Postgres, sqlx::postgres::PgArguments>;
