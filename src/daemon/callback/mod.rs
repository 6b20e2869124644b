//! Tells the merchant's app about each event, in order, until it is accepted.

mod endpoint;

use std::{
    cell::{Cell, RefCell},
    rc::Rc,
    sync::Arc,
    time::Duration,
};

use futures_util::future::join_all;
use tokio::{task::JoinSet, time::Instant};
use tokio_util::sync::CancellationToken;

pub use self::endpoint::Endpoint;
use self::endpoint::{Refusal, TIMEOUT};
use super::{
    postgres::Postgres,
    signals::{Wakeup, rest},
};
use crate::{
    domain::{schedule::backoff, stall::Work},
    observe::{Health, Loop, Metrics, repeats::log_once},
    store::deliveries::{self, Delivery},
};

const AT_ONCE: usize = 16;
const HELD_AT_ONCE: u32 = 1000;
const SECOND: Duration = Duration::from_secs(1);
const LEASE: Duration = TIMEOUT.saturating_add(Duration::from_secs(5));
/// An event is never given up on: that would break the order of those behind it.
const LONGEST_RETRY: Duration = Duration::from_secs(30 * 60);

pub struct Callbacks {
    pub db: Postgres,
    pub endpoint: RefCell<Rc<Endpoint>>,
    pub pace: Pace,
    /// Nothing is sent about the rows of these sources.
    pub dry_runs: Vec<String>,
    pub wakeup: Wakeup,
    pub health: Arc<Health>,
    pub metrics: Arc<Metrics>,
    pub stop: CancellationToken,
}

#[derive(Default)]
pub struct Pace {
    /// The app has asked for a rest, and gets one event at a time until it accepts one.
    is_wary: Cell<bool>,
    /// When an acceptance last released others.
    released_at: Cell<Option<Instant>>,
}

impl Callbacks {
    pub async fn run(self: Rc<Self>) {
        tokio::join!(self.keep_holding(), self.keep_releasing(), self.keep_sending());
    }

    async fn keep_holding(&self) {
        loop {
            if let Err(error) = self.hold().await {
                self.db.complain("holding callbacks", &error);
            }
            if !rest(&self.stop, SECOND).await {
                return;
            }
        }
    }

    /// A release looks at every held event, so it is done less often when there are many.
    async fn keep_releasing(&self) {
        loop {
            let held = self
                .release()
                .await
                .inspect_err(|error| self.db.complain("releasing callbacks", error));
            let span = SECOND * held.unwrap_or(0) / 1000;
            if !rest(&self.stop, span.clamp(SECOND * 2, SECOND * 60)).await {
                return;
            }
        }
    }

    /// Sets aside the events that must wait, which every claim would otherwise have to pass over.
    async fn hold(&self) -> sqlx::Result<()> {
        let hold = async |conn: &mut _| deliveries::hold(conn, &self.dry_runs, HELD_AT_ONCE).await;
        let many = u64::from(HELD_AT_ONCE / 10);
        while !self.stop.is_cancelled() && self.db.pool.run(hold).await? >= many {}
        Ok(())
    }

    async fn release(&self) -> sqlx::Result<u32> {
        self.db.pool.run(async |conn| deliveries::release(conn, &self.dry_runs).await).await
    }

    async fn keep_sending(self: &Rc<Self>) {
        let mut sending = JoinSet::new();
        while !self.stop.is_cancelled() {
            self.health.beat(Loop::Callback);
            while sending.try_join_next().is_some() {}
            let due = self
                .claim(self.at_once().saturating_sub(sending.len()))
                .await
                .inspect_err(|error| self.db.complain("finding callbacks", error));
            for delivery in due.unwrap_or_default() {
                let this = self.clone();
                sending.spawn_local(async move { this.deliver(delivery).await });
            }
            tokio::select! {
                Some(_) = sending.join_next() => {}
                () = self.wakeup.wait(SECOND) => {}
                () = self.stop.cancelled() => {}
            }
        }
        while sending.join_next().await.is_some() {}
    }

    /// Tries each event that is ready, and stops early if the endpoint is down.
    pub async fn run_once(&self) -> sqlx::Result<()> {
        self.release().await?;
        self.hold().await?;
        while !self.stop.is_cancelled() {
            let due = self.claim(self.at_once()).await?;
            if !join_all(due.into_iter().map(|delivery| self.deliver(delivery)))
                .await
                .contains(&true)
            {
                break;
            }
        }
        Ok(())
    }

    fn at_once(&self) -> usize {
        if self.pace.is_wary.get() { 1 } else { AT_ONCE }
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
        self.db.progress.took(Work::Callbacks);
        let endpoint = self.endpoint.borrow().clone();
        let result = endpoint.post(&delivery).await;
        self.metrics.callback(result.is_ok());
        let stored = match &result {
            Ok(()) => self.note_acceptance(&delivery).await,
            Err(refusal) => self.note_refusal(&delivery, refusal).await,
        };
        match stored {
            Ok(()) => self.db.progress.stored(Work::Callbacks),
            Err(error) => self.db.complain("recording a callback", &error),
        }
        result.is_ok()
    }

    async fn note_acceptance(&self, delivery: &Delivery) -> sqlx::Result<()> {
        let Pace { is_wary, released_at } = &self.pace;
        is_wary.set(false);
        self.db.pool.run(async |conn| deliveries::delivered(conn, delivery).await).await?;
        if released_at.get().is_none_or(|at| at.elapsed() >= SECOND) {
            released_at.set(Some(Instant::now()));
            self.db.pool.run(deliveries::app_is_back).await?;
        }
        Ok(())
    }

    async fn note_refusal(
        &self,
        delivery: &Delivery,
        Refusal { error, hold }: &Refusal,
    ) -> sqlx::Result<()> {
        let (terms, hold) =
            (&delivery.transaction.terms, hold.map(|it| it.clamp(SECOND, LONGEST_RETRY)));
        let (kind, held_seconds) = (<&str>::from(terms.kind), hold.map(|it| it.as_secs()));
        log_once!(warn, "callback_failed", error, kind, reference = terms.reference, held_seconds);
        if let Some(hold) = hold {
            self.pace.is_wary.set(true);
            self.db.pool.run(async |conn| deliveries::hold_endpoint(conn, hold).await).await?;
        }
        let wait = backoff(delivery.tries.saturating_sub(1), LONGEST_RETRY);
        self.db.pool.run(async |conn| deliveries::retry(conn, delivery, wait, error).await).await
    }
}
