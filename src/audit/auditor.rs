//! What a run needs, and the fleet's one turn to make it.

use std::{cell::RefCell, rc::Rc, time::Duration};

use anyhow::{anyhow, bail};
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::store::runs::{self, Run};
use crate::{
    config::{self, Policies, Settings},
    db::Db,
    gateway::SpareRequests,
    job::postgres::Postgres,
    model::{schedule::MIN_POLL_INTERVAL, transaction::AccountId},
    source::Table,
};

const LEASE: Duration = Duration::from_secs(15);

pub struct Auditor {
    pub(super) db: Db,
    pub(super) requests: SpareRequests,
    pub(super) tables: Rc<[Table]>,
    pub(super) settings: config::Audit,
    pub(super) default_account: AccountId,
    pub(super) policies: Policies,
    pub(super) keep_finished: Option<Duration>,
    pub(super) progress: Progress,
    pub(super) stop: CancellationToken,
}

/// What a run is doing, for a terminal.
#[derive(Clone, Default)]
pub struct Progress(Rc<RefCell<String>>);

impl Progress {
    pub(super) fn set(&self, doing: impl Into<String>) {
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
            policies: settings.policies.clone(),
            keep_finished: settings.keep_finished,
            progress: Progress::default(),
            stop: stop.clone(),
        }
    }

    /// Does `work` as the fleet's one run. `None` if another is under way.
    pub(super) async fn in_turn<T>(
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
