//! Connections, and what their errors mean.

use std::{borrow::Cow, io, sync::Arc, time::Duration};

use sqlx::{
    ConnectOptions, Connection, PgConnection, PgPool, Row,
    postgres::{PgConnectOptions, PgListener, PgPoolOptions},
};
use tokio::{sync::Semaphore, time::timeout};

use crate::{
    config::{Database, refuse},
    domain::text::Text,
};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// Longer than `statement_timeout`: this one is for a server that has stopped answering.
const DEADLINE: Duration = Duration::from_secs(45);

/// A frozen replica must not keep anybody's rows locked, and every guard counts on seeing what
/// others have committed.
macro_rules! every_session {
    () => {
        "set statement_timeout = '30s'; set idle_in_transaction_session_timeout = '5s';
        set jit = off; set default_transaction_isolation = 'read committed';"
    };
}

/// For sessions that lock rows one at a time, the merchant's among them.
pub const SHORT_LOCKS: &str = concat!(every_session!(), "set lock_timeout = '2s'");

/// A few connections. `SET` is used rather than start-up options, which PgBouncer refuses.
#[derive(Clone)]
pub struct Db {
    pool: PgPool,
    /// Queues callers, so that the pool's time-out only ever means "cannot connect".
    turns: Arc<Semaphore>,
}

impl Db {
    /// For claims and batches of results. The queue swings between empty and huge faster than
    /// statistics follow, so the planner is held to walking indexes in order.
    pub fn for_queue(settings: &Database) -> Self {
        let setup = concat!(
            every_session!(),
            "set plan_cache_mode = force_generic_plan;
             set enable_seqscan = off; set enable_bitmapscan = off; set enable_sort = off;
             set enable_hashjoin = off; set enable_mergejoin = off"
        );
        Self::new(settings, 2, setup)
    }

    /// For everything else, the merchant's own SQL included.
    pub fn general(settings: &Database) -> Self {
        Self::new(settings, 5, SHORT_LOCKS)
    }

    fn new(settings: &Database, size: u8, setup: &'static str) -> Self {
        let pool = PgPoolOptions::new()
            .max_connections(size.into())
            .acquire_timeout(CONNECT_TIMEOUT)
            .test_before_acquire(false)
            .before_acquire(|conn, meta| {
                Box::pin(async move {
                    Ok(meta.idle_for < Duration::from_millis(100) || conn.ping().await.is_ok())
                })
            })
            .after_connect(move |conn, _| {
                Box::pin(async move { sqlx::raw_sql(setup).execute(conn).await.map(drop) })
            })
            .connect_lazy_with(options(settings));
        Self { pool, turns: Arc::new(Semaphore::new(size.into())) }
    }

    pub async fn run<T>(
        &self,
        work: impl AsyncFnOnce(&mut PgConnection) -> sqlx::Result<T>,
    ) -> sqlx::Result<T> {
        let _turn = self.turns.acquire().await;
        let mut conn = self.pool.acquire().await?;
        let result = timeout(DEADLINE, work(&mut conn)).await.unwrap_or_else(|_| Err(timed_out()));
        if result.as_ref().is_err_and(is_outage) {
            drop(conn.detach());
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

    pub async fn listen(settings: &Database, channels: &[&str]) -> sqlx::Result<PgListener> {
        let pool = PgPoolOptions::new()
            .max_connections(1)
            .acquire_timeout(CONNECT_TIMEOUT)
            .connect_lazy_with(options(settings));
        let mut listener = PgListener::connect_with(&pool).await?;
        listener.listen_all(channels.iter().copied()).await?;
        Ok(listener)
    }
}

fn options(settings: &Database) -> PgConnectOptions {
    let options = settings.connection.clone().extra_float_digits(None).disable_statement_logging();
    match options.get_application_name() {
        Some(_) => options,
        None => options.application_name("singapay-reconciler"),
    }
}

fn timed_out() -> sqlx::Error {
    io::Error::new(io::ErrorKind::TimedOut, "Postgres did not answer in time").into()
}

/// One connection, for starting up. Unlike a pool, it reports why it failed.
pub async fn connect(settings: &Database) -> anyhow::Result<PgConnection> {
    let options = options(settings);
    let open = async || {
        timeout(CONNECT_TIMEOUT, options.connect()).await.unwrap_or_else(|_| Err(timed_out()))
    };
    let opened = async {
        let (mut conn, mut other) = (open().await?, open().await?);
        let shared = timeout(CONNECT_TIMEOUT, share_a_server(&mut conn, &mut other))
            .await
            .unwrap_or_else(|_| Err(timed_out()))?;
        other.close().await?;
        Ok::<_, sqlx::Error>((conn, shared))
    };
    match opened.await {
        Ok((conn, false)) => Ok(conn),
        Ok((_, true)) => refuse!(
            "database.url leads to a pooler in transaction mode, which breaks LISTEN, session \
             settings and prepared statements; connect to Postgres directly, or through PgBouncer \
             with pool_mode = session"
        ),
        Err(error) => {
            let place = format!(
                "cannot connect to Postgres at {}:{} (database.url)",
                options.get_host(),
                options.get_port()
            );
            Err(anyhow::Error::new(error).context(place))
        }
    }
}

/// While `other` holds a server, a transaction pooler has either given it `conn`'s, or must soon
/// give `conn` another.
async fn share_a_server(conn: &mut PgConnection, other: &mut PgConnection) -> sqlx::Result<bool> {
    let server = async |conn: &mut PgConnection| {
        sqlx::raw_sql("select pg_backend_pid()").fetch_one(conn).await?.try_get::<i32, _>(0)
    };
    let first = server(conn).await?;
    for _ in 0..3 {
        let mut held = other.begin().await?;
        let shared = server(&mut held).await? == first || server(conn).await? != first;
        held.rollback().await?;
        if shared {
            return Ok(true);
        }
    }
    Ok(false)
}

pub fn sqlstate(error: &sqlx::Error) -> Cow<'_, str> {
    error.as_database_error().and_then(|error| error.code()).unwrap_or_default()
}

/// Whether Postgres is away, as opposed to refusing one statement.
pub fn is_outage(error: &sqlx::Error) -> bool {
    match error {
        // A certificate that does not verify arrives as invalid data, and waiting will not mend it.
        sqlx::Error::Io(error) => error.kind() != io::ErrorKind::InvalidData,
        sqlx::Error::PoolTimedOut | sqlx::Error::Protocol(_) => true,
        // Connection lost, out of resources, shutting down, read-only after a failover, timed out
        // idle.
        _ => ["08", "53", "57P", "25006", "25P03"]
            .iter()
            .any(|class| sqlstate(error).starts_with(class)),
    }
}

/// The message alone: the detail of a constraint violation quotes the whole row.
pub fn describe(error: &sqlx::Error) -> Text {
    match error {
        sqlx::Error::Database(error) => Text::without_numbers(error.message()),
        sqlx::Error::PoolTimedOut => Text::new("cannot connect to Postgres"),
        other => Text::new(other.to_string()),
    }
}
