//! The line in the log each minute, and the gauges.

use std::{rc::Rc, sync::Arc, time::Duration};

use futures_util::future::OptionFuture;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tracing::info;

use crate::{
    gateway::Keyring,
    job::{postgres::Postgres, signals::rest},
    model::rate::Rate,
    observe::{Health, Metrics, Totals, repeats},
    ops::reports,
};

const MINUTE: Duration = Duration::from_secs(60);

pub struct Summary {
    pub db: Postgres,
    pub keyring: Rc<Keyring>,
    pub rate_limit: Rate,
    pub health: Arc<Health>,
    pub metrics: Arc<Metrics>,
    pub stop: CancellationToken,
}

impl Summary {
    pub async fn run(self, with_gauges: bool) {
        let gauges = OptionFuture::from(with_gauges.then(|| self.keep_gauges()));
        tokio::join!(self.log_each_minute(), gauges);
    }

    /// The backlog is the fleet's. The counts are this process's, since its last summary.
    async fn log_each_minute(&self) {
        let (mut before, mut since) = (Totals::default(), Instant::now());
        while rest(&self.stop, MINUTE).await {
            repeats::flush();
            let overview = self
                .db
                .pool
                .run(reports::overview)
                .await
                .inspect_err(|error| self.db.complain("summarizing", error))
                .ok();
            let (overview, totals) = (overview.as_ref(), self.metrics.totals());
            let requests = totals.requests - before.requests;
            let allowed = since.elapsed().as_secs_f64() * self.rate_limit.per_second();
            info!(
                event = "summary",
                pending = overview.map(|all| all.pending()),
                due = overview.map(|all| all.total(|group| group.due)),
                flagged = overview.map(|all| all.total(|group| group.flagged)),
                oldest_seconds = overview.map(|all| all.longest(|group| group.oldest_seconds)),
                behind_seconds = overview.map(|all| all.longest(|group| group.behind_seconds)),
                pauses = overview.map(|all| all.pauses.len() + self.keyring.paused()),
                rows_skipped = overview.map(|all| all.rows_skipped),
                writes_owed = overview.map(|all| all.writes_owed),
                callbacks_waiting = overview.map(|all| all.callbacks_waiting),
                findings_open = overview.map(|all| all.findings_open),
                settled = totals.settled - before.settled,
                requests,
                errors = totals.errors - before.errors,
                budget_used = (requests as f64 / allowed * 100.0).round() / 100.0,
                database_up = overview.is_some() && self.health.database_is_up(),
                stalled = self.health.is_stalled(),
            );
            (before, since) = (totals, Instant::now());
        }
    }

    /// Refreshed by the clock, so that no number of scrapes can load the database.
    async fn keep_gauges(&self) {
        loop {
            let began = Instant::now();
            match self.db.pool.run(reports::overview).await {
                Ok(overview) => self.metrics.set_gauges(&overview.gauges()),
                Err(error) => self.db.complain("counting", &error),
            }
            if !rest(&self.stop, (began.elapsed() * 50).clamp(Duration::from_secs(5), MINUTE)).await
            {
                return;
            }
        }
    }
}
