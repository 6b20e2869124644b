//! Makes the write-backs that are still owed, without asking Singapay again. Those that have been
//! refused are retried apart, so that no other waits for them.

use std::{rc::Rc, sync::Arc, time::Duration};

use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use crate::{
    daemon::{postgres::Postgres, settle::Committer, signals::rest},
    domain::{Time, stall::Work},
    observe::{Health, Loop},
    source::Table,
    store::{
        clock,
        write_backs::{self, Owed},
    },
};

const POLL: Duration = Duration::from_secs(1);

#[derive(PartialEq)]
enum Tried {
    NoneDue,
    Done,
    StillOwed,
}

pub struct WriteBacks {
    pub db: Postgres,
    pub committer: Rc<Committer>,
    pub tables: Rc<[Table]>,
    pub health: Arc<Health>,
    pub stop: CancellationToken,
}

impl WriteBacks {
    pub async fn run(self) {
        let [first, again] = [Owed::Unrefused, Owed::Refused].map(|it| self.keep_at(it));
        tokio::join!(first, again);
    }

    pub async fn run_once(&self, of: &[Owed]) -> sqlx::Result<()> {
        // Enough that are refused would keep coming due again.
        let due_by = Some(self.db.pool.run(clock::now).await?);
        for &which in of {
            while !self.stop.is_cancelled()
                && self.write_one(which, due_by).await? != Tried::NoneDue
            {}
        }
        Ok(())
    }

    async fn keep_at(&self, which: Owed) {
        loop {
            let began = Instant::now();
            let span = match self.write_one(which, None).await {
                Ok(Tried::Done) => Duration::ZERO,
                // However many are refused, they take a fifth of one connection's time.
                Ok(Tried::StillOwed) => (began.elapsed() * 4).min(POLL),
                Ok(Tried::NoneDue) => POLL,
                Err(error) => {
                    self.db.complain("writing back", &error);
                    POLL
                }
            };
            if self.stop.is_cancelled() || !span.is_zero() && !rest(&self.stop, span).await {
                return;
            }
        }
    }

    async fn write_one(&self, which: Owed, due_by: Option<Time>) -> sqlx::Result<Tried> {
        self.health.beat(Loop::WriteBack);
        // A dry run's are held, but one that is flagged may have been mended in the settings.
        let sources = self.tables.iter().filter(|table| !table.dry_run || which == Owed::Refused);
        let sources = Vec::from_iter(sources.map(|table| table.name.as_str()));
        let take = async |conn: &mut _| write_backs::take(conn, &sources, which, due_by).await;
        let Some(id) = self.db.pool.run(take).await? else { return Ok(Tried::NoneDue) };
        let followed = self.committer.follow(id).await;
        match followed.inspect(|_| self.db.progress.stored(Work::WriteBacks)) {
            Ok(Some(row)) if row.owes_write() => Ok(Tried::StillOwed),
            Ok(_) => Ok(Tried::Done),
            Err(error) => self.db.tolerate("writing back", error).map(|()| Tried::StillOwed),
        }
    }
}
