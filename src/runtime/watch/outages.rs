//! Says once that Postgres cannot be used, and once that it can be again. A standby and a full disk
//! both answer a read, so only a write ends an outage.

use std::{cell::Cell, rc::Rc, sync::Arc, time::Duration};

use tokio::{
    sync::watch,
    time::{Instant, sleep},
};
use tracing::{error, info};

use crate::{
    db::{Connector, Outage, OutageCause, SeenOutage, is_busy, is_outage, server},
    job::postgres::Postgres,
    observe::Health,
};

const TRY_EVERY: Duration = Duration::from_millis(500);
/// How long the jobs get to catch up after an outage, before their stall is held against them.
const SETTLING: Duration = Duration::from_secs(30);

/// The lines about one outage, and what `/readyz` says of it.
pub struct OutageLog<'a> {
    health: &'a Health,
    causes: Vec<OutageCause>,
}

impl<'a> OutageLog<'a> {
    pub fn new(health: &'a Health) -> Self {
        Self { health, causes: Vec::new() }
    }

    pub fn note(&mut self, Outage { cause, error, fix }: &Outage) {
        self.health.set_outage(Some(*cause));
        let error = error.as_str();
        if self.causes.is_empty() {
            error!(event = "database_unavailable", error, fix, "Postgres {cause}; waiting for it");
        } else if self.causes.contains(cause) {
            return;
        } else {
            error!(event = "database_still_unavailable", error, fix, "Postgres {cause}");
        }
        self.causes.push(*cause);
    }

    pub fn end(self) {
        self.health.set_outage(None);
        if !self.causes.is_empty() {
            info!(event = "database_restored");
        }
    }
}

pub struct Outages {
    db: Postgres,
    seen: watch::Receiver<Option<SeenOutage>>,
    health: Arc<Health>,
    /// When Postgres was last found to be of no use to a new process either.
    useless_at: Cell<Option<Instant>>,
}

impl Outages {
    pub fn new(db: Postgres, connector: &Connector, health: Arc<Health>) -> Self {
        Self { db, seen: connector.outages(), health, useless_at: Cell::new(None) }
    }

    pub async fn run(self: Rc<Self>) {
        let mut since = None;
        loop {
            let first = self.next(since).await;
            since = Some(self.wait_out(first).await);
        }
    }

    /// Returns the first outage that lasts as long as `span`.
    pub async fn longer_than(&self, span: Duration) -> Outage {
        let mut since = None;
        loop {
            let first = self.next(since).await;
            match tokio::time::timeout(span, self.wait_out(first.clone())).await {
                Ok(ended) => since = Some(ended),
                Err(_) => return self.seen.borrow().clone().unwrap_or(first).outage,
            }
        }
    }

    /// Work that began before the last outage ended may still fail of it.
    async fn next(&self, since: Option<Instant>) -> SeenOutage {
        let mut seen = self.seen.clone();
        loop {
            let latest = seen.borrow_and_update().clone();
            if let Some(latest) = latest.filter(|it| Some(it.began) >= since) {
                return latest;
            }
            // The sender lives as long as the pools do.
            let _ = seen.changed().await;
        }
    }

    /// Returns when it ended.
    async fn wait_out(&self, mut latest: SeenOutage) -> Instant {
        let mut log = OutageLog::new(&self.health);
        log.note(&latest.outage);
        loop {
            sleep(TRY_EVERY).await;
            let mut is_over = latest.at.elapsed() >= quiet_before_trying(latest.outage.cause);
            if is_over && let Err(error) = self.try_a_write(latest.outage.cause).await {
                // If only this write is refused, a job's will do.
                is_over = !is_outage(&error) && self.db.progress.stored_at.get() > Some(latest.at);
                latest.outage = Outage::of(&error).unwrap_or(latest.outage);
                log.note(&latest.outage);
            }
            if let Some(newer) = self.seen.borrow().clone().filter(|it| it.at > latest.at) {
                log.note(&newer.outage);
                (latest, is_over) = (newer, false);
            }
            if is_over {
                log.end();
                return Instant::now();
            }
        }
    }

    /// On a new connection, for an old one outlives its password, unless none is to be had.
    async fn try_a_write(&self, cause: OutageCause) -> sqlx::Result<()> {
        let written = match cause {
            OutageCause::Crowded => self.db.pool.run(server::prove_writable).await,
            _ => self.db.pool.run_afresh(server::prove_writable).await,
        };
        // A commit that hangs keeps its locks, so the next write meets one of those.
        if written.as_ref().is_err_and(|error| is_outage(error) || is_busy(error)) {
            self.useless_at.set(Some(Instant::now()));
        }
        written.inspect_err(|error| self.db.complain("trying a write", error))
    }

    /// Whether a new process would find a Postgres that it can work with.
    pub async fn answers_afresh(&self) -> bool {
        let is_full = |seen: &SeenOutage| {
            seen.outage.cause == OutageCause::OutOfRoom && seen.at.elapsed() < SETTLING
        };
        let is_full = self.seen.borrow().as_ref().is_some_and(is_full);
        if is_full || self.db.pool.run_afresh(server::require_writable).await.is_err() {
            self.useless_at.set(Some(Instant::now()));
        }
        self.useless_at.get().is_none_or(|at| at.elapsed() >= SETTLING)
    }
}

/// Some outages let one write through and not the next. They have not ended until every job that
/// met one has tried again, or has been cut short.
fn quiet_before_trying(cause: OutageCause) -> Duration {
    Duration::from_secs(match cause {
        OutageCause::OutOfRoom => 20,
        OutageCause::Silent | OutageCause::Crowded => 6,
        _ => 0,
    })
}
