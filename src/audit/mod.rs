//! The audit: reads Singapay's lists for some days, copies the merchant's orders, and compares the
//! two. It changes no status. `domain::audit` has its rules.

mod asking;
mod books;
mod compare;
mod daily;
mod explain;
mod inquiries;
mod lists;
mod outcome;
pub mod rules;
mod run;
mod sample;
mod scope;
pub mod store;

use std::{cell::RefCell, rc::Rc, time::Duration};

use anyhow::{anyhow, bail};
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

pub use self::daily::Daily;
use self::{
    rules::{Days, Report},
    store::runs::{self, Run},
};
use crate::{
    config::{self, Settings},
    db::Db,
    gateway::SpareRequests,
    job::{postgres::Postgres, signals::rest},
    model::{schedule::MIN_POLL_INTERVAL, transaction::AccountId},
    source::Table,
};

const LEASE: Duration = Duration::from_secs(15);

pub struct Auditor {
    db: Db,
    requests: SpareRequests,
    tables: Rc<[Table]>,
    settings: config::Audit,
    default_account: AccountId,
    keep_finished: Option<Duration>,
    progress: Progress,
    stop: CancellationToken,
}

/// What a run is doing, for a terminal.
#[derive(Clone, Default)]
pub struct Progress(Rc<RefCell<String>>);

impl Progress {
    fn set(&self, doing: impl Into<String>) {
        self.0.replace(doing.into());
    }

    pub fn get(&self) -> String {
        self.0.borrow().clone()
    }
}

impl Auditor {
    pub fn new(
        settings: &Settings,
        db: &Postgres,
        requests: SpareRequests,
        tables: Rc<[Table]>,
        stop: &CancellationToken,
    ) -> Self {
        Self {
            db: db.pool.clone(),
            requests,
            tables,
            settings: settings.audit.clone(),
            default_account: settings.default_account.clone(),
            keep_finished: settings.keep_finished,
            progress: Progress::default(),
            stop: stop.clone(),
        }
    }

    /// The `audit` command's run. It waits for any other run to end.
    pub async fn by_hand(
        mut self,
        days: Days,
        rereads: bool,
        progress: Progress,
    ) -> anyhow::Result<Report> {
        self.progress = progress;
        loop {
            let audit = async |turn| Ok(self.audit(turn, days, rereads).await?);
            if let Some(report) = self.in_turn(audit).await? {
                return Ok(report);
            }
            self.progress.set("waiting for another audit to end");
            if !rest(&self.stop, Duration::from_millis(500)).await {
                bail!("the audit was stopped while it waited for another to end");
            }
        }
    }

    /// Does `work` as the fleet's one run. `None` if another is under way.
    async fn in_turn<T>(
        &self,
        work: impl AsyncFnOnce(Run) -> anyhow::Result<T>,
    ) -> anyhow::Result<Option<T>> {
        let Some(run) = self.db.run(async |conn| runs::begin(conn, LEASE).await).await? else {
            return Ok(None);
        };
        let renew =
            async |lease| self.db.run(async |conn| runs::renew(conn, run.id, lease).await).await;
        let keep = async {
            loop {
                sleep(LEASE / 3).await;
                if !renew(LEASE).await? {
                    bail!("another audit has taken over from this one");
                }
            }
        };
        let result = tokio::select! {
            biased;
            () = self.stop.cancelled() => Err(anyhow!("the audit was stopped; a new one goes on")),
            lost = keep => lost,
            result = Box::pin(work(run)) => result,
        };
        // A request that was cut off may have been sent.
        let released = renew(if result.is_ok() { Duration::ZERO } else { MIN_POLL_INTERVAL }).await;
        result.and_then(|value| Ok(released.map(|_| Some(value))?))
    }
}
