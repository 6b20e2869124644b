//! What systemd is told. Nothing happens unless it is listening.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use sd_notify::NotifyState;
use tokio::time::sleep;

use crate::observe::{Health, repeats::log_once};

pub fn tell(state: NotifyState) {
    if let Err(error) = sd_notify::notify(&[state]) {
        log_once!(warn, "notify_failed", error);
    }
}

pub async fn feed_watchdog(health: Arc<Health>, period: Duration) {
    loop {
        if health.liveness(Instant::now()).is_ok() {
            tell(NotifyState::Watchdog);
        }
        sleep(period / 3).await;
    }
}
