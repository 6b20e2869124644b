//! A few connections that take turns.
//!
//! sqlx's pool pings a connection that it takes back, with no deadline, and reports most reasons
//! for failing to connect as one time-out.

use std::{
    cell::{Cell, RefCell},
    rc::Rc,
    time::Duration,
};

use sqlx::{Connection, PgConnection};
use tokio::{
    sync::{Semaphore, SemaphorePermit},
    time::{Instant, sleep, timeout},
};
use tokio_util::sync::CancellationToken;

use super::{
    connector::Connector,
    deadline::{LONGEST_WAIT, SHORT_WAIT, within},
    errors::sqlstate,
    outage::{Outage, OutageCause},
    session::Session,
};

const QUEUE: u32 = 2;
const GENERAL: u32 = 5;
/// With the one that listens.
pub const MOST_CONNECTIONS: u32 = QUEUE + GENERAL + 1;

const PING_AFTER: Duration = Duration::from_millis(100);
const LONGEST_IDLE: Duration = Duration::from_secs(3 * 60);
const LONGEST_LIFE: Duration = Duration::from_secs(30 * 60);

#[derive(Clone)]
pub struct Db(Rc<Pool>);

struct Pool {
    connector: Rc<Connector>,
    session: Session,
    size: u32,
    deadline: Duration,
    turns: Semaphore,
    /// The last to be used is the next.
    idle: RefCell<Vec<Pooled>>,
    /// No connection that is older is used again.
    renewed_at: Cell<Instant>,
}

struct Pooled {
    conn: PgConnection,
    trust: CancellationToken,
    opened_at: Instant,
    used_at: Instant,
}

impl Db {
    /// Its work is a statement or a few quick ones, so its deadline is just past one's time-out.
    pub fn for_queue(connector: Rc<Connector>) -> Self {
        Self::new(connector, Session::Queue, QUEUE, Duration::from_secs(35))
    }

    pub fn general(connector: Rc<Connector>) -> Self {
        Self::new(connector, Session::General, GENERAL, LONGEST_WAIT)
    }

    fn new(connector: Rc<Connector>, session: Session, size: u32, deadline: Duration) -> Self {
        let (turns, idle) = (Semaphore::new(size as usize), RefCell::default());
        Self(Rc::new(Pool {
            connector,
            session,
            size,
            deadline,
            turns,
            idle,
            renewed_at: Cell::new(Instant::now()),
        }))
    }

    pub async fn run<T>(
        &self,
        work: impl AsyncFnOnce(&mut PgConnection) -> sqlx::Result<T>,
    ) -> sqlx::Result<T> {
        let (pool, began) = (&self.0, Instant::now());
        // Boxed, or every caller's future would carry room for opening a connection.
        let taken = Box::pin(pool.take()).await;
        let (_turn, mut pooled) = taken.inspect_err(|outage| pool.note(outage, began))?;
        // Once another connection has been lost, this one has only a moment more.
        let given_up = async {
            if timeout(pool.deadline, pooled.trust.cancelled()).await.is_ok() {
                sleep(SHORT_WAIT).await;
            }
        };
        let mut result = tokio::select! {
            biased;
            result = work(&mut pooled.conn) => result,
            () = given_up => Err(Outage::silence().into()),
        };
        let mut outage = result.as_ref().err().and_then(Outage::of);
        // A transaction that failed has only queued its rollback, and still holds its locks.
        if outage.is_none()
            && pooled.conn.should_flush()
            && let Err(error) = within(SHORT_WAIT, pooled.conn.ping()).await
        {
            outage = Some(Outage::of_login(&error));
            result = result.map_err(|_| error);
        }
        match outage {
            // It may remember types that have since been dropped and made again.
            None if result.as_ref().is_err_and(|error| sqlstate(error) == "XX000") => {}
            None => pool.give_back(pooled),
            // One that an earlier loss has cut short is no news of the connections opened since.
            Some(outage) if pooled.trust.is_cancelled() => pool.connector.report(outage, began),
            Some(outage) => pool.note(&outage, began),
        }
        result
    }

    /// As `run`, in one transaction.
    pub async fn atomically<T>(
        &self,
        work: impl AsyncFnOnce(&mut PgConnection) -> sqlx::Result<T>,
    ) -> sqlx::Result<T> {
        self.run(async |conn| {
            let mut transaction = conn.begin().await?;
            let value = work(&mut transaction).await?;
            transaction.commit().await?;
            Ok(value)
        })
        .await
    }

    /// As `run`, seeing the database as it stood at one moment. It locks no row, so it may take
    /// its time between statements. A number's rows come by the ten thousand, faster than
    /// statistics follow, so here too the planner is held to indexes.
    pub async fn in_one_snapshot<T>(
        &self,
        work: impl AsyncFnOnce(&mut PgConnection) -> sqlx::Result<T>,
    ) -> sqlx::Result<T> {
        self.run(async |conn| {
            let begin = "begin isolation level repeatable read, read only;
                set local idle_in_transaction_session_timeout = '30s';
                set local enable_seqscan = off; set local enable_bitmapscan = off;
                set local enable_sort = off";
            let mut snapshot = conn.begin_with(begin).await?;
            let value = work(&mut snapshot).await?;
            snapshot.commit().await?;
            Ok(value)
        })
        .await
    }

    /// Replaces every connection, and with it the statements that it has prepared.
    pub fn renew(&self) {
        self.0.renewed_at.set(Instant::now());
    }

    /// A short piece of work on a connection of its own, whatever state the pool is in. Its
    /// failure is the caller's to report.
    pub async fn run_afresh<T>(
        &self,
        work: impl AsyncFnOnce(&mut PgConnection) -> sqlx::Result<T>,
    ) -> sqlx::Result<T> {
        let mut conn = self.0.connector.open(self.0.session).await?;
        let value = within(SHORT_WAIT * 2, work(&mut conn)).await?;
        let _ = within(SHORT_WAIT, conn.close()).await;
        Ok(value)
    }
}

impl Pool {
    /// When Postgres has no connection to spare, callers make do with one between them.
    async fn take(&self) -> Result<(SemaphorePermit<'_>, Pooled), Outage> {
        let was_crowded = self.connector.crowding().is_some();
        match self.take_turns(if was_crowded { self.size } else { 1 }).await {
            Err(outage) if outage.cause == OutageCause::Crowded => {
                self.connector.note_crowding(outage.clone());
                if was_crowded { Err(outage) } else { self.take_turns(self.size).await }
            }
            taken => taken,
        }
    }

    async fn take_turns(&self, turns: u32) -> Result<(SemaphorePermit<'_>, Pooled), Outage> {
        let turn = timeout(LONGEST_WAIT + SHORT_WAIT * 3, self.turns.acquire_many(turns)).await;
        let turn = turn.ok().and_then(Result::ok).ok_or_else(Outage::silence)?;
        while let Some(mut pooled) = self.next_idle() {
            if pooled.used_at.elapsed() < PING_AFTER {
                return Ok((turn, pooled));
            }
            match timeout(SHORT_WAIT, pooled.conn.ping()).await {
                Ok(Ok(())) => return Ok((turn, pooled)),
                Ok(Err(_)) => {}
                Err(_) if pooled.trust.is_cancelled() => {}
                Err(_) => self.connector.distrust(),
            }
        }
        let conn = self.connector.open(self.session).await?;
        let (trust, now) = (self.connector.trust(), Instant::now());
        Ok((turn, Pooled { conn, trust, opened_at: now, used_at: now }))
    }

    fn next_idle(&self) -> Option<Pooled> {
        let mut idle = self.idle.borrow_mut();
        idle.retain(|pooled| {
            !pooled.trust.is_cancelled()
                && pooled.opened_at >= self.renewed_at.get()
                && pooled.used_at.elapsed() < LONGEST_IDLE
                && pooled.opened_at.elapsed() < LONGEST_LIFE
        });
        idle.pop()
    }

    fn give_back(&self, pooled: Pooled) {
        let mut idle = self.idle.borrow_mut();
        if self.connector.crowding().is_some() {
            idle.clear();
        }
        idle.push(Pooled { used_at: Instant::now(), ..pooled });
    }

    /// After a failover the other connections may be as silent, or lead to the same standby.
    fn note(&self, outage: &Outage, began: Instant) {
        if matches!(outage.cause, OutageCause::Silent | OutageCause::ReadOnly) {
            self.connector.distrust();
        }
        self.connector.report(outage.clone(), began);
    }
}
