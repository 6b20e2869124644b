//! Makes the write-backs that are still owed, without asking Singapay again.

use std::{rc::Rc, sync::Arc, time::Duration};

use tokio_util::sync::CancellationToken;

use crate::{
    daemon::{postgres::Postgres, settle::Committer, signals::rest},
    observe::{Health, Loop},
    source::Table,
    store::source_rows,
};

pub struct WriteBacks {
    pub db: Postgres,
    pub committer: Rc<Committer>,
    pub tables: Rc<[Table]>,
    pub health: Arc<Health>,
    pub stop: CancellationToken,
}

impl WriteBacks {
    pub async fn run(self) {
        loop {
            if let Err(error) = self.retry_owed().await {
                self.db.complain("writing back", &error);
            }
            if !rest(&self.stop, Duration::from_secs(1)).await {
                return;
            }
        }
    }

    pub async fn retry_owed(&self) -> sqlx::Result<()> {
        let live: Vec<_> = self
            .tables
            .iter()
            .filter(|table| !table.dry_run)
            .map(|table| table.name.as_str())
            .collect();
        while !self.stop.is_cancelled() {
            self.health.beat(Loop::WriteBack);
            let Some(id) =
                self.db.pool.run(async |conn| source_rows::take_owed(conn, &live).await).await?
            else {
                break;
            };
            self.committer
                .follow(id)
                .await
                .map(drop)
                .or_else(|error| self.db.tolerate("writing back", error))?;
        }
        Ok(())
    }
}
