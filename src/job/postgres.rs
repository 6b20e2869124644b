//! The daemon's connections, and how every job treats their errors.

use std::{rc::Rc, time::Duration};

use sqlx::PgConnection;
use tokio::time::sleep;

use super::progress::Progress;
use crate::{
    db::{Connector, Db, describe, is_outage},
    observe::repeats::log_once,
};

#[derive(Clone)]
pub struct Postgres {
    /// For claims and batches of answers, which never wait for the merchant's SQL.
    pub queue: Db,
    pub pool: Db,
    pub progress: Rc<Progress>,
}

impl Postgres {
    pub fn new(connector: &Rc<Connector>) -> Self {
        let (queue, pool) = (Db::for_queue(connector.clone()), Db::general(connector.clone()));
        Self { queue, pool, progress: Rc::default() }
    }

    /// Logs a statement that was refused. An outage is `watch`'s to report, once for all jobs.
    pub fn complain(&self, doing: &'static str, error: &sqlx::Error) {
        if !is_outage(error) {
            let error = describe(error);
            log_once!(error, "database_error", error, doing);
            self.progress.refused(doing, &error);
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
