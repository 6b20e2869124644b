//! Whose turn it is to audit.

use std::time::Duration;

use sqlx::{FromRow, PgConnection};

use crate::model::Time;

/// A run's number, which is also its lease.
#[derive(Clone, Copy, Debug, PartialEq, Eq, sqlx::Type)]
#[sqlx(transparent)]
pub struct RunId(i64);

#[derive(Clone, Copy, FromRow)]
pub struct Run {
    pub id: RunId,
    pub began_at: Time,
    /// What has been read since then belongs to a run that this one resumes.
    pub lately: Time,
}

/// `None` while another run has the lease.
pub async fn begin(conn: &mut PgConnection, lease: Duration) -> sqlx::Result<Option<Run>> {
    let begin = sqlx::query_as(
        "update reconciler.audit set run = run + 1, turn_ends_at = now() + $1
         where coalesce(turn_ends_at <= now(), true)
         returning run as id, now() as began_at,
             greatest(whole_at, now() - interval '1 hour') as lately",
    );
    begin.bind(lease).fetch_optional(conn).await
}

/// Returns whether the lease was still the run's.
pub async fn renew(conn: &mut PgConnection, run: RunId, lease: Duration) -> sqlx::Result<bool> {
    let renew = sqlx::query("update reconciler.audit set turn_ends_at = now() + $2 where run = $1");
    Ok(renew.bind(run).bind(lease).execute(conn).await?.rows_affected() == 1)
}
