//! The daemon's connections, and how every job treats their errors.

use std::{sync::Arc, time::Duration};

use sqlx::PgConnection;
use tokio::time::sleep;
use tracing::{error, info};

use crate::{
    config::Database,
    observe::{Health, repeats::log_once},
    store::{Db, describe, is_outage},
};

#[derive(Clone)]
pub struct Postgres {
    /// For claims and batches of answers, which never wait for the merchant's SQL.
    pub queue: Db,
    pub pool: Db,
    health: Arc<Health>,
}

impl Postgres {
    pub fn new(settings: &Database, health: Arc<Health>) -> Self {
        Self { queue: Db::for_queue(settings), pool: Db::general(settings), health }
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

    pub fn answered(&self) {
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
            let error = match Box::pin(self.pool.atomically(&work)).await {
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
