//! How much this process may have under way at once.

use std::{sync::Arc, time::Duration};

use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::timeout,
};

/// Bounds the requests that are open, and the claims whose results are not yet stored.
pub struct InFlightLimit {
    sending: Arc<Semaphore>,
    unstored: Arc<Semaphore>,
    most_sending: usize,
}

/// One claim's part of the limit. Drop `sending` when the reply is in, and `unstored` once it is
/// stored.
pub struct InFlightPermit {
    pub sending: OwnedSemaphorePermit,
    pub unstored: OwnedSemaphorePermit,
}

impl InFlightLimit {
    const UNSTORED_PER_REQUEST: usize = 4;

    pub fn new(max_in_flight: usize) -> Self {
        Self {
            sending: Arc::new(Semaphore::new(max_in_flight)),
            unstored: Arc::new(Semaphore::new(max_in_flight * Self::UNSTORED_PER_REQUEST)),
            most_sending: max_in_flight,
        }
    }

    /// Waits for room, and returns how many permits are free, up to `most`. It lingers a moment for
    /// more, because one claim of many rows costs little more than a claim of one.
    pub async fn free(&self, most: usize) -> usize {
        let plenty = most.min(self.most_sending.div_ceil(2));
        if timeout(Duration::from_millis(5), self.wait_for(plenty)).await.is_err() {
            self.wait_for(1).await;
        }
        most.min(self.sending.available_permits()).min(self.unstored.available_permits())
    }

    async fn wait_for(&self, permits: usize) {
        for semaphore in [&self.unstored, &self.sending] {
            drop(semaphore.acquire_many(permits.try_into().unwrap_or(1)).await);
        }
    }

    pub fn most(&self) -> usize {
        self.most_sending
    }

    pub fn take(&self) -> Option<InFlightPermit> {
        Some(InFlightPermit {
            sending: self.sending.clone().try_acquire_owned().ok()?,
            unstored: self.unstored.clone().try_acquire_owned().ok()?,
        })
    }

    pub fn taken(&self) -> usize {
        self.most_sending * Self::UNSTORED_PER_REQUEST - self.unstored.available_permits()
    }

    pub async fn emptied(&self) {
        let all = self.most_sending * Self::UNSTORED_PER_REQUEST;
        drop(self.unstored.acquire_many(all.try_into().unwrap_or(1)).await);
    }
}
