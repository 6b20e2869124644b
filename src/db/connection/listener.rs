//! The connection that listens for notifications.

use std::time::Duration;

use sqlx::postgres::{PgListener, PgPoolOptions};
use tokio::time::timeout;

use super::{
    connector::Connector,
    deadline::{SHORT_WAIT, within},
    session::Session,
};

/// A connection that has been cut off in silence looks like one with no news, so it is asked.
const PING_EVERY: Duration = Duration::from_secs(15);

pub struct Listener(Option<PgListener>);

impl Listener {
    pub async fn open(connector: &Connector, channels: &[&str]) -> sqlx::Result<Self> {
        let pool = PgPoolOptions::new()
            .max_connections(1)
            .max_lifetime(None)
            .idle_timeout(None)
            .acquire_timeout(SHORT_WAIT)
            .after_connect(|conn, _| Box::pin(Session::General.set_up(conn)))
            .connect_lazy_with(connector.options());
        let mut opened = Self(None);
        let listener = opened.0.insert(PgListener::connect_with(&pool).await?);
        listener.eager_reconnect(false);
        within(SHORT_WAIT, listener.listen_all(channels.iter().copied())).await?;
        Ok(opened)
    }

    /// The channel of the next notification, or `None` when there has been none for a while. After
    /// an error, open another.
    pub async fn next(&mut self) -> sqlx::Result<Option<String>> {
        let listener = self.0.as_mut().ok_or(sqlx::Error::PoolClosed)?;
        match timeout(PING_EVERY, listener.try_recv()).await {
            Ok(news) => Ok(Some(news?.ok_or(sqlx::Error::PoolClosed)?.channel().to_owned())),
            Err(_) => {
                within(SHORT_WAIT, sqlx::raw_sql("select").execute(listener)).await.map(|_| None)
            }
        }
    }
}

/// A `PgListener` that is dropped spawns a task to say goodbye, which on a silent connection would
/// hold its socket for ever. That task is given to a runtime that never runs it.
impl Drop for Listener {
    fn drop(&mut self) {
        if let Ok(runtime) = tokio::runtime::Builder::new_current_thread().build() {
            {
                let _entered = runtime.enter();
                self.0 = None;
            }
            runtime.shutdown_background();
        }
    }
}
