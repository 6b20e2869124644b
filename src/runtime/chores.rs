//! The tidying that is done each minute.

use std::{sync::Arc, time::Duration};

use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

use super::retention;
use crate::{
    db::is_outage,
    gateway::{schedule::pauses::log_resumed, store::pauses},
    job::{postgres::Postgres, signals::rest},
    model::transaction::AccountId,
    observe::{Health, Loop},
    transactions::rows,
};

const MINUTE: Duration = Duration::from_secs(60);

pub struct Chores {
    pub db: Postgres,
    pub default_account: AccountId,
    pub keep_finished: Option<Duration>,
    pub health: Arc<Health>,
    pub stop: CancellationToken,
}

impl Chores {
    pub async fn run(self) {
        loop {
            self.health.beat(Loop::Chores);
            let tidied = self.run_once().await.inspect_err(|it| self.db.complain("tidying", it));
            // An outage is taken to be over when no job has met it for a while.
            let span = if tidied.as_ref().is_err_and(is_outage) { MINUTE / 6 } else { MINUTE };
            if !rest(&self.stop, span).await {
                return;
            }
        }
    }

    pub async fn run_once(&self) -> sqlx::Result<()> {
        let count = self.db.queue.run(rows::schedule_strays).await?;
        if count > 0 {
            warn!(
                event = "rows_unscheduled",
                count, "they were inserted with triggers off, and are due now"
            );
        }
        let lift = async |conn: &mut _| pauses::lift_idle(conn, &self.default_account).await;
        log_resumed(&self.db.queue.atomically(lift).await?);
        if let Some(keep) = self.keep_finished {
            let mut transactions = 0;
            loop {
                self.health.beat(Loop::Chores);
                let pruned = self
                    .db
                    .pool
                    .run(async |conn| retention::prune_transactions(conn, keep).await)
                    .await?;
                let payments = self
                    .db
                    .pool
                    .run(async |conn| retention::prune_payments(conn, keep).await)
                    .await?;
                transactions += pruned;
                if pruned.max(payments) < retention::BATCH
                    || !rest(&self.stop, Duration::from_millis(100)).await
                {
                    break;
                }
            }
            if transactions > 0 {
                info!(event = "pruned", transactions);
            }
        }
        self.db.pool.run(retention::tidy).await
    }
}
