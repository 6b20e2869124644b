//! Tells the merchant's app about each event, in order, until it is accepted.

mod endpoint;

use std::{rc::Rc, sync::Arc, time::Duration};

use futures_util::future::join_all;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

pub use self::endpoint::Endpoint;
use super::{
    postgres::Postgres,
    signals::{Wakeup, rest},
};
use crate::{
    domain::schedule::backoff,
    observe::{Health, Loop, Metrics, repeats::log_once},
    store::deliveries::{self, Delivery},
};

const AT_ONCE: usize = 16;
const HELD_AT_ONCE: u32 = 1000;
/// In seconds.
const RELEASE_EVERY: u8 = 60;
const LEASE: Duration = Duration::from_secs(15);
/// An event is never given up on: that would break the order of those behind it.
const LONGEST_RETRY: Duration = Duration::from_secs(30 * 60);

pub struct Callbacks {
    pub db: Postgres,
    pub endpoint: Endpoint,
    /// Nothing is sent about the rows of these sources.
    pub dry_runs: Vec<String>,
    pub wakeup: Wakeup,
    pub health: Arc<Health>,
    pub metrics: Arc<Metrics>,
    pub stop: CancellationToken,
}

impl Callbacks {
    pub async fn run(self: Rc<Self>) {
        tokio::join!(self.keep_holds(), self.keep_sending());
    }

    async fn keep_holds(&self) {
        for second in (0..RELEASE_EVERY).cycle() {
            if let Err(error) = self.update_holds(second == 0).await {
                self.db.complain("holding callbacks", &error);
            }
            if !rest(&self.stop, Duration::from_secs(1)).await {
                return;
            }
        }
    }

    /// Sets aside the events that must wait, which every claim would otherwise have to pass over.
    async fn update_holds(&self, release: bool) -> sqlx::Result<()> {
        let (db, dry_runs) = (&self.db.pool, &self.dry_runs);
        if release {
            db.run(async |conn| deliveries::release(conn, dry_runs).await).await?;
        }
        let hold = async |conn: &mut _| deliveries::hold(conn, dry_runs, HELD_AT_ONCE).await;
        while !self.stop.is_cancelled() && db.run(hold).await? >= u64::from(HELD_AT_ONCE / 10) {}
        Ok(())
    }

    async fn keep_sending(self: &Rc<Self>) {
        let mut sending = JoinSet::new();
        while !self.stop.is_cancelled() {
            self.health.beat(Loop::Callback);
            while sending.try_join_next().is_some() {}
            let due = self
                .claim(AT_ONCE - sending.len())
                .await
                .inspect_err(|error| self.db.complain("finding callbacks", error));
            for delivery in due.unwrap_or_default() {
                let this = self.clone();
                sending.spawn_local(async move { this.deliver(delivery).await });
            }
            tokio::select! {
                Some(_) = sending.join_next() => {}
                () = self.wakeup.wait(Duration::from_secs(1)) => {}
                () = self.stop.cancelled() => {}
            }
        }
        while sending.join_next().await.is_some() {}
    }

    /// Tries each event that is ready, and stops early if the endpoint is down.
    pub async fn run_once(&self) -> sqlx::Result<()> {
        self.update_holds(true).await?;
        while !self.stop.is_cancelled() {
            let due = self.claim(AT_ONCE).await?;
            if !join_all(due.into_iter().map(|delivery| self.deliver(delivery)))
                .await
                .contains(&true)
            {
                break;
            }
        }
        Ok(())
    }

    async fn claim(&self, most: usize) -> sqlx::Result<Vec<Delivery>> {
        if most == 0 {
            return Ok(Vec::new());
        }
        self.db
            .pool
            .run(async |conn| deliveries::claim(conn, &self.dry_runs, most, LEASE).await)
            .await
    }

    /// Returns whether the app accepted it.
    async fn deliver(&self, delivery: Delivery) -> bool {
        let result = self.endpoint.post(&delivery).await;
        self.metrics.callback(result.is_ok());
        let stored = match &result {
            Ok(()) => {
                self.db.pool.run(async |conn| deliveries::delivered(conn, &delivery).await).await
            }
            Err(error) => {
                let terms = &delivery.transaction.terms;
                log_once!(
                    warn,
                    "callback_failed",
                    error,
                    kind = <&str>::from(terms.kind),
                    reference = terms.reference
                );
                let wait = backoff(delivery.tries.saturating_sub(1), LONGEST_RETRY);
                self.db.pool.run(async |conn| deliveries::retry(conn, &delivery, wait).await).await
            }
        };
        if let Err(error) = stored {
            self.db.complain("recording a callback", &error);
        }
        result.is_ok()
    }
}
