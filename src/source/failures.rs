//! Keeps a statement that fails on one row from costing more than that row.

use sqlx::{Connection, PgConnection};

use crate::store::{is_outage, sqlstate};

/// Runs `work` so that a refusal undoes it and nothing else. The outer error is an outage.
pub async fn attempt<T>(
    conn: &mut PgConnection,
    work: impl AsyncFnOnce(&mut PgConnection) -> sqlx::Result<T>,
) -> sqlx::Result<sqlx::Result<T>> {
    let mut savepoint = conn.begin().await?;
    match work(&mut savepoint).await {
        Ok(value) => savepoint.commit().await.map(|()| Ok(value)),
        // Whatever the error says of itself, a connection that can roll back is not lost.
        Err(error) => match savepoint.rollback().await {
            Ok(()) => Ok(Err(error)),
            Err(_) if is_outage(&error) => Err(error),
            Err(lost) => Err(lost),
        },
    }
}

/// Whether an error is some row's doing: a failed cast, a subquery with two rows, a `raise`.
pub(super) fn is_about_a_row(error: &sqlx::Error) -> bool {
    ["21", "22", "23", "P0"].iter().any(|class| sqlstate(error).starts_with(class))
}
