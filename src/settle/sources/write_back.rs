//! Makes the write-backs that are still owed, without asking Singapay again. Those that have been
//! refused are retried apart, so that no other waits for them. Those that are late get their flag.

use std::{rc::Rc, sync::Arc, time::Duration};

use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use crate::{
    db::clock,
    job::{postgres::Postgres, signals::rest},
    model::{Time, stall::Work},
    observe::{Health, Loop},
    settle::{Committer, TheirOrders},
    source::{Syncing, Table},
    transactions::write_backs::{self, Owed},
};

const POLL: Duration = Duration::from_secs(1);
const LOOK_FOR_LATE_EVERY: Duration = Duration::from_secs(30);

#[derive(PartialEq)]
enum Tried {
    NoneDue,
    Done,
    Refused,
}

pub struct WriteBacks {
    pub db: Postgres,
    pub committer: Rc<Committer>,
    pub their_orders: TheirOrders,
    pub tables: Rc<[Table]>,
    pub health: Arc<Health>,
    pub stop: CancellationToken,
}

impl WriteBacks {
    pub async fn run(self) {
        let [first, again] = [Owed::Unrefused, Owed::Refused].map(|it| self.keep_at(it));
        tokio::join!(first, again, self.keep_flagging());
    }

    /// It rests first, so that what came due while no daemon ran is tried before it is flagged.
    async fn keep_flagging(&self) {
        while rest(&self.stop, LOOK_FOR_LATE_EVERY).await {
            if let Err(error) = self.flag_late().await {
                self.db.complain("flagging late writes", &error);
            }
        }
    }

    /// For those that no loop has taken, such as the webhooks of a handler that is held.
    pub async fn flag_late(&self) -> sqlx::Result<()> {
        let live = self.tables.iter().filter(|table| !table.dry_run);
        let live = Vec::from_iter(live.map(|table| table.name.as_str()));
        let late = self.db.pool.run(async |conn| write_backs::late(conn, &live).await).await?;
        for id in late.into_iter().take_while(|_| !self.stop.is_cancelled()) {
            if let Err(error) = self.committer.follow(id).await {
                self.db.tolerate("flagging late writes", error)?;
            }
        }
        Ok(())
    }

    pub async fn run_once(&self, of: &[Owed<'_>]) -> sqlx::Result<()> {
        // Enough that are refused would keep coming due again.
        let due_by = Some(self.db.pool.run(clock::now).await?);
        for &which in of {
            while !self.stop.is_cancelled()
                && self.write_one(which, due_by).await? != Tried::NoneDue
            {}
        }
        Ok(())
    }

    async fn keep_at(&self, which: Owed<'_>) {
        loop {
            let began = Instant::now();
            let span = match self.write_one(which, None).await {
                Ok(Tried::Done) => Duration::ZERO,
                // However many are refused, they take a fifth of one connection's time.
                Ok(Tried::Refused) => (began.elapsed() * 4).min(POLL),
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

    async fn write_one(&self, which: Owed<'_>, due_by: Option<Time>) -> sqlx::Result<Tried> {
        self.health.beat(Loop::WriteBack);
        // A dry run's are held, but one that is flagged may have been mended in the settings.
        let sources = self.tables.iter().filter(|table| !table.dry_run || which == Owed::Refused);
        let sources = Vec::from_iter(sources.map(|table| table.name.as_str()));
        let take = async |conn: &mut _| write_backs::take(conn, &sources, which, due_by).await;
        let Some(row) = self.db.pool.run(take).await? else { return Ok(Tried::NoneDue) };
        let written = async {
            self.their_orders.refresh_rivals_of(&row).await?;
            Ok(self.committer.act(&row, Syncing::Follow).await?.map(|saved| saved.after))
        };
        match written.await.inspect(|_| self.db.progress.stored(Work::WriteBacks)) {
            Ok(Some(row)) if row.owes_write() && row.review.is_some() => Ok(Tried::Refused),
            Ok(_) => Ok(Tried::Done),
            Err(error) => self.db.tolerate("writing back", error).map(|()| Tried::Refused),
        }
    }
}
