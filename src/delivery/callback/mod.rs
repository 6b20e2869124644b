//! Tells the merchant's app about each event, in order, until it is accepted.

mod app;
pub mod outbox;

use std::{
    cell::{Cell, RefCell},
    rc::Rc,
    sync::Arc,
    time::Duration,
};

use futures_util::future::join_all;
use tokio::{task::JoinSet, time::Instant};
use tokio_util::sync::CancellationToken;

pub use self::app::App;
use self::{app::TIMEOUT, outbox::Delivery};
use super::Delivered;
use crate::{
    job::{
        postgres::Postgres,
        signals::{Wakeup, rest},
    },
    model::{delivery::PostResult, schedule::backoff, stall::Work, text::Text},
    observe::{Health, Loop, Metrics, repeats::log_once},
};

const AT_ONCE: usize = 16;
const HELD_AT_ONCE: u32 = 1000;
const SECOND: Duration = Duration::from_secs(1);
const LEASE: Duration = TIMEOUT.saturating_add(Duration::from_secs(5));
/// An event is never given up on: that would break the order of those behind it.
const LONGEST_RETRY: Duration = Duration::from_secs(30 * 60);

pub struct Callbacks {
    pub db: Postgres,
    pub app: RefCell<Rc<App>>,
    /// When an acceptance last released others.
    pub released_at: Cell<Option<Instant>>,
    /// Nothing is sent about the rows of these sources.
    pub dry_runs: Vec<String>,
    pub wakeup: Wakeup,
    pub health: Arc<Health>,
    pub metrics: Arc<Metrics>,
    pub stop: CancellationToken,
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
        let hold = async |conn: &mut _| outbox::hold(conn, &self.dry_runs, HELD_AT_ONCE).await;
        let many = u64::from(HELD_AT_ONCE / 10);
        while !self.stop.is_cancelled() && self.db.pool.run(hold).await? >= many {}
        Ok(())
    }

    async fn release(&self) -> sqlx::Result<u32> {
        self.db.pool.run(async |conn| outbox::release(conn, &self.dry_runs).await).await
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
        self.app.borrow().endpoint.at_once(AT_ONCE)
    }

    async fn claim(&self, most: usize) -> sqlx::Result<Vec<Delivery>> {
        if most == 0 {
            return Ok(Vec::new());
        }
        self.db.pool.run(async |conn| outbox::claim(conn, &self.dry_runs, most, LEASE).await).await
    }

    /// Returns whether the app accepted it.
    async fn deliver(&self, delivery: Delivery) -> bool {
        self.db.progress.took(Work::Callbacks);
        let app = self.app.borrow().clone();
        let Delivered { outcome, hold } = app.tell(&self.db.pool, &delivery).await;
        let (held_for, hold_stored) = hold.unzip();
        self.metrics.callback(outcome == PostResult::Accepted);
        let stored = match &outcome {
            PostResult::Accepted => self.note_acceptance(&delivery).await,
            PostResult::Failed(failure) => {
                self.note_refusal(&delivery, &failure.why, held_for).await
            }
        };
        match stored.and(hold_stored.unwrap_or(Ok(()))) {
            Ok(()) => self.db.progress.stored(Work::Callbacks),
            Err(error) => self.db.complain("recording a callback", &error),
        }
        outcome == PostResult::Accepted
    }

    async fn note_acceptance(&self, delivery: &Delivery) -> sqlx::Result<()> {
        self.db.pool.run(async |conn| outbox::delivered(conn, delivery).await).await?;
        if self.released_at.get().is_none_or(|at| at.elapsed() >= SECOND) {
            self.released_at.set(Some(Instant::now()));
            self.db.pool.run(outbox::app_is_back).await?;
        }
        Ok(())
    }

    async fn note_refusal(
        &self,
        delivery: &Delivery,
        error: &Text,
        held_for: Option<Duration>,
    ) -> sqlx::Result<()> {
        let terms = &delivery.transaction.terms;
        let (kind, held_seconds) = (<&str>::from(terms.kind), held_for.map(|it| it.as_secs()));
        log_once!(warn, "callback_failed", error, kind, reference = terms.reference, held_seconds);
        let wait = backoff(delivery.tries.saturating_sub(1), LONGEST_RETRY);
        self.db.pool.run(async |conn| outbox::retry(conn, delivery, wait, error).await).await
    }
}
