//! The fleet's one clock, and what is done when it has been set back.

use std::time::Duration;

use sqlx::{Connection, PgConnection};
use strum::VariantArray;

use super::{claims::LeaseTerms, types::interval};
use crate::domain::{Time, kind::Kind, transaction::TransactionId};

/// A smaller step only delays, and not for long.
const NOTICED_FROM: Duration = Duration::from_secs(5);

pub async fn now(conn: &mut PgConnection) -> sqlx::Result<Time> {
    sqlx::query_scalar("select clock_timestamp()").fetch_one(conn).await
}

/// Notes the time, and returns how far the clock is behind times that it has shown already.
pub async fn step_back(
    conn: &mut PgConnection,
    terms: &LeaseTerms,
) -> sqlx::Result<Option<Duration>> {
    let reserved = interval(terms.spacing + terms.lead * 2);
    let seconds: f64 = named!(query_scalar, sql!("clock_step"), reserved).fetch_one(conn).await?;
    Ok(Duration::try_from_secs_f64(seconds).ok().filter(|step| *step >= NOTICED_FROM))
}

/// If the clock has stepped back, brings the waits of all but transactions forward by as much. Of
/// several replicas, one is told of the step.
pub async fn follow_step(
    conn: &mut PgConnection,
    terms: &LeaseTerms,
) -> sqlx::Result<Option<Duration>> {
    let mut transaction = conn.begin().await?;
    sqlx::query("select from reconciler.clock for update").execute(&mut *transaction).await?;
    let step = step_back(&mut transaction, terms).await?;
    if let Some(step) = step {
        let (step, spacing) = (interval(step), interval(terms.spacing));
        named!(query, sql!("follow_clock"), step, spacing).execute(&mut *transaction).await?;
    }
    transaction.commit().await?;
    Ok(step)
}

/// The transactions that wait for some time. With `checked_ahead`, only those whose last check is
/// dated in the future.
pub async fn waiting_rows(
    conn: &mut PgConnection,
    checked_ahead: bool,
) -> sqlx::Result<Vec<TransactionId>> {
    named!(
        query_scalar,
        "select id from reconciler.transactions
         where next_check_at is not null and greatest(next_check_at, not_before) > now()
             and (not :checked_ahead or last_checked_at > now() + :noticed)
         union
         select id from reconciler.transactions where write_due_at > now() and not :checked_ahead
         order by id desc",
        checked_ahead,
        noticed = NOTICED_FROM,
    )
    .persistent(false)
    .fetch_all(conn)
    .await
}

/// Brings these rows' waits forward by `step`, but none to less than a whole interval or lease from
/// now: the old clock cannot say how much of that is left.
pub async fn reschedule(
    conn: &mut PgConnection,
    ids: &[TransactionId],
    step: Duration,
    terms: &LeaseTerms,
) -> sqlx::Result<()> {
    let kinds = Kind::VARIANTS;
    let intervals = Vec::from_iter(kinds.iter().map(|it| interval(terms.policies.interval(*it))));
    let (step, lease) = (interval(step), interval(terms.length + terms.spacing));
    let reschedule = named!(query, sql!("reschedule"), ids, step, kinds, intervals, lease);
    reschedule.execute(conn).await.map(drop)
}
