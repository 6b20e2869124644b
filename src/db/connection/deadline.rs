//! How long Postgres is waited for.

use std::time::Duration;

use tokio::time::timeout;

use super::outage::Outage;

/// For what needs no work of the server: logging in, a ping.
pub const SHORT_WAIT: Duration = Duration::from_secs(5);
/// Longer than `statement_timeout`: this one is for a server that has stopped answering.
pub const LONGEST_WAIT: Duration = Duration::from_secs(45);

pub async fn within<T, E: From<sqlx::Error>>(
    span: Duration,
    work: impl Future<Output = Result<T, E>>,
) -> Result<T, E> {
    timeout(span, work).await.unwrap_or_else(|_| Err(sqlx::Error::from(Outage::silence()).into()))
}
