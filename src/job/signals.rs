//! How a job is told to stop, or to look for work now.

use std::{rc::Rc, time::Duration};

use tokio::{
    sync::Notify,
    time::{sleep, timeout},
};
use tokio_util::sync::CancellationToken;

use crate::db::{Connector, Listener, describe};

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
pub async fn relay(connector: Rc<Connector>, wakeups: Vec<(&str, Wakeup)>) {
    let channels = Vec::from_iter(wakeups.iter().map(|(channel, _)| *channel));
    let until_lost = async || -> sqlx::Result<()> {
        // A connection that is hard to come by is better spent on work.
        let is_wanted = || connector.crowding().is_none();
        if is_wanted() {
            let mut listener = Listener::open(&connector, &channels).await?;
            while is_wanted() {
                let news = listener.next().await?;
                let woken = wakeups.iter().filter(|(channel, _)| Some(*channel) == news.as_deref());
                woken.for_each(|(_, wakeup)| wakeup.send());
            }
        }
        Ok(())
    };
    loop {
        if let Err(error) = until_lost().await {
            tracing::debug!(event = "listen_lost", error = describe(&error).as_str());
        }
        sleep(Duration::from_secs(1)).await;
    }
}
