//! How a job is told to stop, or to look for work now.

use std::{rc::Rc, time::Duration};

use tokio::{
    sync::Notify,
    time::{sleep, timeout},
};
use tokio_util::sync::CancellationToken;

use crate::{config::Database, store::Db};

/// Sleeps, and returns whether to go on.
pub async fn rest(stop: &CancellationToken, span: Duration) -> bool {
    stop.run_until_cancelled(sleep(span)).await.is_some()
}

/// Tells one job that there may be work. A job also looks by the clock, so a lost one only delays.
#[derive(Clone, Default)]
pub struct Wakeup(Rc<Notify>);

impl Wakeup {
    pub fn send(&self) {
        self.0.notify_one();
    }

    pub async fn wait(&self, longest: Duration) {
        let _ = timeout(longest, self.0.notified()).await;
    }
}

/// Turns each notification into the wake-up that is listed with its channel.
pub async fn relay(database: Database, wakeups: Vec<(&str, Wakeup)>) {
    let channels = Vec::from_iter(wakeups.iter().map(|(channel, _)| *channel));
    let until_lost = async || -> sqlx::Result<()> {
        let mut listener = Db::listen(&database, &channels).await?;
        while let Some(notification) = listener.try_recv().await? {
            let woken = wakeups.iter().filter(|(channel, _)| *channel == notification.channel());
            woken.for_each(|(_, wakeup)| wakeup.send());
        }
        Ok(())
    };
    loop {
        let error = until_lost().await.err().map(|error| error.to_string());
        tracing::debug!(event = "listen_lost", error);
        sleep(Duration::from_secs(1)).await;
    }
}
