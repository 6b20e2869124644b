//! What the loops share.

use std::{cell::Cell, sync::Arc, time::Duration};

use sqlx::PgConnection;
use tokio::{
    sync::{Notify, mpsc},
    time::sleep,
};
use tokio_util::sync::CancellationToken;
use tracing::{error, info};

use super::{
    breaker::Breaker,
    keyring::Keyring,
    pacer::{InFlightLimit, Pacer},
    settle::commit::AnswerToStore,
};
use crate::{
    config::{Settings, Singapay},
    domain::{
        kind::{Kind, VaRoute},
        pause::AccountChannel,
        transaction::Terms,
    },
    observe::{Health, Metrics, repeats::log_once},
    singapay::Client,
    source::Table,
    store::{Db, describe, is_outage},
};

pub struct Context {
    pub settings: Settings,
    pub singapay: Singapay,
    pub tables: Vec<Table>,
    pub queue: Db,
    pub db: Db,
    pub client: Client,
    pub keyring: Keyring,
    pub pacer: Pacer,
    pub in_flight: InFlightLimit,
    pub breaker: Breaker,
    pub va_route: Cell<Option<VaRoute>>,
    /// To `commit`. `in_flight` bounds it.
    pub answers: mpsc::UnboundedSender<AnswerToStore>,
    pub wake: Notify,
    pub wake_callback: Notify,
    pub wake_matcher: Notify,
    pub health: Arc<Health>,
    pub metrics: Arc<Metrics>,
    pub stop: CancellationToken,
}

impl Context {
    pub fn new(
        settings: Settings,
        singapay: Singapay,
        client: Client,
        tables: Vec<Table>,
        answers: mpsc::UnboundedSender<AnswerToStore>,
        (health, metrics): (Arc<Health>, Arc<Metrics>),
        stop: CancellationToken,
    ) -> Self {
        Self {
            queue: Db::for_queue(&settings.database),
            db: Db::general(&settings.database),
            keyring: Keyring::new(&singapay.credentials),
            pacer: Pacer::new(singapay.rate_limit.spacing()),
            in_flight: InFlightLimit::new(singapay.max_in_flight),
            breaker: Breaker::default(),
            va_route: Cell::new(None),
            wake: Notify::new(),
            wake_callback: Notify::new(),
            wake_matcher: Notify::new(),
            settings,
            singapay,
            tables,
            client,
            answers,
            health,
            metrics,
            stop,
        }
    }

    pub fn channel(&self, terms: &Terms) -> AccountChannel {
        AccountChannel {
            kind: terms.kind,
            account: terms.account_or(&self.singapay.default_account),
        }
    }

    pub fn interval(&self, kind: Kind) -> Duration {
        self.settings.policies[kind].pace.interval()
    }

    /// Sleeps, and returns whether to go on.
    pub async fn rest(&self, span: Duration) -> bool {
        self.stop.run_until_cancelled(sleep(span)).await.is_some()
    }

    /// Logs a database error: an outage once for the whole process, anything else folded.
    pub fn complain(&self, doing: &'static str, error: &sqlx::Error) {
        if !is_outage(error) {
            log_once!(error, "database_error", describe(error), doing);
        } else if self.health.set_ready(false) {
            error!(
                event = "database_unavailable",
                error = describe(error).as_str(),
                "waiting for it"
            );
        }
    }

    /// For an error on one row of many: it is logged, and only an outage stops the rest.
    pub fn tolerate(&self, doing: &'static str, error: sqlx::Error) -> sqlx::Result<()> {
        if is_outage(&error) {
            return Err(error);
        }
        self.complain(doing, &error);
        Ok(())
    }

    pub fn database_answered(&self) {
        if !self.health.set_ready(true) {
            info!(event = "database_restored");
        }
    }

    /// Runs `work` in a transaction, waiting out any outage. Another error is logged.
    pub async fn persist<T>(
        &self,
        doing: &'static str,
        work: impl AsyncFn(&mut PgConnection) -> sqlx::Result<T>,
    ) -> Option<T> {
        loop {
            // Boxed, or every request's future would carry room for this rare one.
            let error = match Box::pin(self.db.atomically(&work)).await {
                Ok(value) => return Some(value),
                Err(error) => error,
            };
            self.complain(doing, &error);
            if !is_outage(&error) {
                return None;
            }
            sleep(Duration::from_millis(250)).await;
        }
    }
}
