//! Carries on when the database's clock is set back, which would otherwise make every stored wait
//! that much longer.

use std::time::Duration;

use tokio::time::{Instant, sleep};
use tracing::warn;

use crate::{
    daemon::postgres::Postgres,
    store::{claims::LeaseTerms, clock},
};

const EVERY: Duration = Duration::from_secs(4);
const ROWS_AT_ONCE: usize = 2000;

pub struct Clock {
    db: Postgres,
    terms: LeaseTerms,
    /// A step that the transactions have yet to be moved by.
    unfollowed: Option<Duration>,
    /// Until then, answers that were on their way may still be stored with the old clock's times.
    wary_until: Option<Instant>,
}

impl Clock {
    pub fn new(db: Postgres, terms: LeaseTerms) -> Self {
        Self { db, terms, unfollowed: None, wary_until: None }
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
        let (pool, terms) = (&self.db.pool, &self.terms);
        let is_wary = self.wary_until.is_some_and(|until| Instant::now() < until);
        if pool.run(async |conn| clock::step_back(conn, terms).await).await?.is_some() {
            let step = pool.run(async |conn| clock::follow_step(conn, terms).await).await?;
            if let Some(step) = step.filter(|_| !is_wary) {
                warn!(
                    event = "clock_stepped_back",
                    seconds = step.as_secs(),
                    fix = "keep the clock of the database's server right with NTP",
                    "the database's clock is behind times that it has shown; waits are shortened"
                );
                self.unfollowed = Some(step);
                self.wary_until = Some(Instant::now() + terms.length + EVERY * 3);
            }
        }
        if self.unfollowed.is_some() || is_wary {
            self.reschedule_rows().await?;
            self.unfollowed = None;
        }
        Ok(())
    }

    async fn reschedule_rows(&self) -> sqlx::Result<()> {
        let (pool, terms) = (&self.db.pool, &self.terms);
        let (step, latecomers_only) =
            (self.unfollowed.unwrap_or_default(), self.unfollowed.is_none());
        let rows = pool.run(async |conn| clock::waiting_rows(conn, latecomers_only).await).await?;
        for ids in rows.chunks(ROWS_AT_ONCE) {
            pool.run(async |conn| clock::reschedule(conn, ids, step, terms).await).await?;
        }
        Ok(())
    }
}
