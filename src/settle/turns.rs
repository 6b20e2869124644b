//! Lets one transaction at a time write to each source. We cannot know what a `then` or a trigger
//! assumes: one that adds to the latest balance is wrong if two run at once.

use std::{collections::HashMap, time::Duration};

use sqlx::PgConnection;
use tokio::{sync::Mutex, time::timeout};

use crate::{
    db::Db,
    source::{Syncing, Table},
    transactions::write_backs,
};

const LONGEST_WAIT: Duration = Duration::from_secs(2);

pub struct WriteTurns {
    db: Db,
    /// By source. Writers queue here first, so that only one of them holds a connection.
    queues: HashMap<String, Mutex<()>>,
}

impl WriteTurns {
    pub fn new(db: Db, tables: &[Table]) -> Self {
        Self { db, queues: tables.iter().map(|it| (it.name.clone(), Mutex::new(()))).collect() }
    }

    /// Runs `work` in a transaction, with the turn on `source` if one is named. If the turn does
    /// not come soon, `work` is told only to follow: a status is stored, and its write stays owed.
    pub(super) async fn atomically<T>(
        &self,
        source: Option<&str>,
        work: impl AsyncFnOnce(&mut PgConnection, Syncing) -> sqlx::Result<T>,
    ) -> sqlx::Result<T> {
        let first_in_line = match source.and_then(|source| self.queues.get(source)) {
            Some(queue) => timeout(LONGEST_WAIT, queue.lock()).await.ok(),
            None => None,
        };
        let source = source.filter(|_| first_in_line.is_some());
        let in_turn = self.db.atomically(async |conn| {
            let sync = match source {
                Some(source) if write_backs::take_turn_on_source(conn, source).await? => {
                    Syncing::Update
                }
                _ => Syncing::Follow,
            };
            work(conn, sync).await
        });
        in_turn.await
    }
}
