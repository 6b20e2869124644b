//! Gathers the answers to inquiries into batches, and holds them through an outage of Postgres.

use std::{rc::Rc, sync::Arc, time::Duration};

use tokio::{
    sync::{OwnedSemaphorePermit, mpsc},
    task::spawn_local,
    time::{sleep, timeout},
};

use super::commit::{Checked, Committer};
use crate::{
    db::{is_outage, sqlstate},
    gateway::schedule::InFlightLimit,
    job::{postgres::Postgres, signals::Wakeup},
    observe::{Health, Loop},
};

const LARGEST_BATCH: usize = 256;
const LINGER: Duration = Duration::from_millis(10);
/// How often to wait for a row that somebody else holds locked. After that it is asked about anew.
const LOCK_WAITS: usize = 10;

pub struct AnswerToStore {
    pub checked: Box<Checked>,
    pub _permit: OwnedSemaphorePermit,
}

pub struct Batches {
    pub db: Postgres,
    pub committer: Rc<Committer>,
    pub in_flight: Rc<InFlightLimit>,
    pub dispatcher: Wakeup,
    pub health: Arc<Health>,
}

impl Batches {
    pub async fn run(self: Rc<Self>, mut inbox: mpsc::UnboundedReceiver<AnswerToStore>) {
        let mut batch = Vec::new();
        loop {
            self.health.beat(Loop::Commit);
            if batch.is_empty() {
                let next = inbox.recv_many(&mut batch, LARGEST_BATCH);
                // Nothing more can come once every inquiry has ended.
                if timeout(Duration::from_secs(30), next).await == Ok(0) {
                    return;
                }
            }
            // One statement for many answers costs little more than one for a few.
            if (1..LARGEST_BATCH).contains(&batch.len())
                && self.in_flight.taken() > batch.len() + inbox.len()
            {
                sleep(LINGER).await;
            }
            batch.extend(
                std::iter::from_fn(|| inbox.try_recv().ok()).take(LARGEST_BATCH - batch.len()),
            );
            let stored =
                match self.committer.store_batch(batch.iter().map(|answer| &*answer.checked)).await
                {
                    Ok(stored) => stored,
                    Err(error) if is_outage(&error) => {
                        self.db.complain("storing answers", &error);
                        sleep(Duration::from_millis(250)).await;
                        continue;
                    }
                    // One by one, only the row at fault fails.
                    Err(_) => vec![false; batch.len()],
                };
            if batch.iter().any(|answer| answer.checked.answer.is_none()) {
                self.dispatcher.send();
            }
            let left = batch.drain(..).zip(stored).filter(|(_, stored)| !stored);
            let left = Vec::from_iter(left.map(|(answer, _)| answer));
            if !left.is_empty() {
                spawn_local(self.clone().store_the_rest(left));
            }
        }
    }

    /// In a task of its own, for the merchant's SQL may be slow.
    async fn store_the_rest(self: Rc<Self>, answers: Vec<AnswerToStore>) {
        let checked = Vec::from_iter(answers.iter().map(|answer| &*answer.checked));
        let written = self.committer.store_together(&checked).await;
        for answer in answers.into_iter().filter(|it| !written.contains(&it.checked.row.id)) {
            spawn_local(self.clone().store_patiently(answer));
        }
    }

    async fn store_patiently(self: Rc<Self>, answer: AnswerToStore) {
        let mut lock_waits = 0;
        while let Err(error) = self.committer.store_one(&answer.checked).await {
            let locked = matches!(&*sqlstate(&error), "55P03" | "40P01");
            lock_waits += usize::from(locked);
            if !locked || lock_waits == LOCK_WAITS {
                self.db.complain("storing an answer", &error);
                if !is_outage(&error) {
                    return;
                }
            }
            sleep(Duration::from_millis(250)).await;
        }
    }
}
