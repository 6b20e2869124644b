//! Carries on when the database's clock is set back, which would otherwise make every stored wait
//! that much longer.

use std::{collections::HashSet, time::Duration};

use tokio::time::{Instant, sleep};
use tracing::warn;

use super::steps;
use crate::{
    gateway::store::claims::LeaseTerms, job::postgres::Postgres, model::transaction::TransactionId,
};

const EVERY: Duration = Duration::from_secs(4);
/// An app's transaction that began before a step may commit at any time after it.
const SEARCH_EVERY: Duration = Duration::from_secs(60);
const ROWS_AT_ONCE: usize = 2000;

pub struct Clock {
    db: Postgres,
    terms: LeaseTerms,
    /// The step that transactions have yet to be moved by, and which ones, once that is known.
    unfollowed: Option<(Duration, Option<Vec<TransactionId>>)>,
    /// Until then, answers that were on their way may still be stored with the old clock's times.
    wary_until: Instant,
    search_at: Instant,
}

impl Clock {
    pub fn new(db: Postgres, terms: LeaseTerms) -> Self {
        let now = Instant::now();
        Self { db, terms, unfollowed: None, wary_until: now, search_at: now }
    }

    pub async fn run(mut self) {
        loop {
            if let Err(error) = self.run_once().await {
                self.db.complain("watching the clock", &error);
            }
            sleep(EVERY).await;
        }
    }

    pub async fn run_once(&mut self) -> sqlx::Result<()> {
        self.notice_a_step().await?;
        if let Some((step, rows)) = self.unfollowed.clone() {
            let rows = match rows {
                Some(rows) => rows,
                None => self.db.pool.run(steps::waiting_rows).await?,
            };
            let locked = self.reschedule(rows, step).await?;
            self.unfollowed =
                (!locked.is_empty() && self.is_wary()).then_some((step, Some(locked)));
        }
        if self.is_wary() || self.search_at <= Instant::now() {
            let rows = self.db.pool.in_one_snapshot(steps::rows_dated_ahead).await?;
            self.reschedule(rows, Duration::ZERO).await?;
            self.search_at = Instant::now() + SEARCH_EVERY;
        }
        Ok(())
    }

    fn is_wary(&self) -> bool {
        Instant::now() < self.wary_until
    }

    async fn notice_a_step(&mut self) -> sqlx::Result<()> {
        let (pool, terms) = (&self.db.pool, &self.terms);
        if pool.run(async |conn| steps::step_back(conn, terms).await).await?.is_none() {
            return Ok(());
        }
        let step = pool.run(async |conn| steps::follow_step(conn, terms).await).await?;
        if let Some(step) = step.filter(|step| step.was_seen || !self.is_wary()) {
            warn!(
                event = "clock_stepped_back",
                seconds = step.span.as_secs(),
                fix = "keep the clock of the database's server right with NTP",
                "the database's clock is behind times that it has shown; waits are shortened"
            );
            self.unfollowed = Some((step.span, None));
            self.wary_until = Instant::now() + terms.length + EVERY * 3;
        }
        Ok(())
    }

    /// Returns those that it could not lock.
    async fn reschedule(
        &self,
        mut rows: Vec<TransactionId>,
        step: Duration,
    ) -> sqlx::Result<Vec<TransactionId>> {
        let (pool, terms, mut done) = (&self.db.pool, &self.terms, HashSet::new());
        for ids in rows.chunks(ROWS_AT_ONCE) {
            done.extend(
                pool.run(async |conn| steps::reschedule(conn, ids, step, terms).await).await?,
            );
        }
        rows.retain(|id| !done.contains(id));
        Ok(rows)
    }
}
