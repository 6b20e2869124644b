//! Moves the stored waits when the database's clock has been set back.

use std::time::Duration;

use sqlx::{Connection, PgConnection};
use strum::VariantArray;

use crate::{
    db::types::interval,
    gateway::store::claims::LeaseTerms,
    model::{kind::Kind, transaction::TransactionId},
};

/// A smaller step only delays, and not for long.
const NOTICED_FROM: Duration = Duration::from_secs(5);

#[derive(Clone, Copy)]
pub struct StepBack {
    pub span: Duration,
    /// The clock itself was seen to be ahead, and not only a time that was stored.
    pub was_seen: bool,
}

/// Notes the time, and returns how far the clock is behind times that it has shown already.
pub async fn step_back(
    conn: &mut PgConnection,
    terms: &LeaseTerms,
) -> sqlx::Result<Option<StepBack>> {
    let reserved = interval(terms.spacing + terms.lead * 2);
    let query = named!(query_as, sql!("clock_step"), reserved, noticed = NOTICED_FROM);
    let (seconds, was_seen) = query.fetch_one(conn).await?;
    let span = Duration::try_from_secs_f64(seconds).ok().filter(|span| *span >= NOTICED_FROM);
    Ok(span.map(|span| StepBack { span, was_seen }))
}

/// If the clock has stepped back, brings the waits of all but transactions forward by as much. Of
/// several replicas, one is told of the step.
pub async fn follow_step(
    conn: &mut PgConnection,
    terms: &LeaseTerms,
) -> sqlx::Result<Option<StepBack>> {
    let mut transaction = conn.begin().await?;
    sqlx::query("select from reconciler.clock for update").execute(&mut *transaction).await?;
    let step = step_back(&mut transaction, terms).await?;
    if let Some(StepBack { span, .. }) = step {
        let (step, spacing) = (interval(span), interval(terms.spacing));
        named!(query, sql!("follow_clock"), step, spacing).execute(&mut *transaction).await?;
    }
    transaction.commit().await?;
    Ok(step)
}

/// The transactions that wait for some time, newest first.
pub async fn waiting_rows(conn: &mut PgConnection) -> sqlx::Result<Vec<TransactionId>> {
    let query = sqlx::query_scalar(
        "select id from reconciler.transactions
         where next_check_at is not null and greatest(next_check_at, not_before) > now()
         union
         select id from reconciler.transactions where write_due_at > now()
         order by id desc",
    );
    query.persistent(false).fetch_all(conn).await
}

/// Those that were last checked, or else were added, at a time that has not come yet.
pub async fn rows_dated_ahead(conn: &mut PgConnection) -> sqlx::Result<Vec<TransactionId>> {
    let query = sqlx::query_scalar(
        "select id from reconciler.transactions
         where next_check_at > now() and coalesce(last_checked_at, known_at) > now() + $1",
    );
    query.bind(NOTICED_FROM).fetch_all(conn).await
}

/// Brings these rows' waits forward by `step`, but none to less than a whole interval or lease from
/// now: the old clock cannot say how much of that is left. Returns those that were not locked.
pub async fn reschedule(
    conn: &mut PgConnection,
    ids: &[TransactionId],
    step: Duration,
    terms: &LeaseTerms,
) -> sqlx::Result<Vec<TransactionId>> {
    let kinds = Kind::VARIANTS;
    let intervals = Vec::from_iter(kinds.iter().map(|it| interval(terms.policies.interval(*it))));
    let (step, lease) = (interval(step), interval(terms.length + terms.spacing));
    let reschedule = named!(query_scalar, sql!("reschedule"), ids, step, kinds, intervals, lease);
    reschedule.fetch_all(conn).await
}
