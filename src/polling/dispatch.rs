//! The loop that starts a task for each row and page that the scheduler claims.

use std::{rc::Rc, sync::Arc, time::Duration};

use tokio::{
    task::spawn_local,
    time::{Instant, timeout_at},
};
use tokio_util::sync::CancellationToken;

use super::{inquiry::Inquiries, lists::Lists};
use crate::{
    gateway::{
        Keyring,
        schedule::{Claimed, InFlightLimit, Next, Scheduler, Waiting, Work},
    },
    job::{
        postgres::Postgres,
        signals::{Wakeup, rest},
    },
    model::{Time, stall, transaction::Transaction},
    observe::{Health, Loop, Metrics},
};

/// How long one look at the queue is acted on, and the longest sleep: the slow poll that covers a
/// lost notification.
const TURN: Duration = Duration::from_secs(1);

pub struct Dispatch {
    pub db: Postgres,
    pub scheduler: Scheduler,
    pub in_flight: Rc<InFlightLimit>,
    pub keyring: Rc<Keyring>,
    pub inquiries: Rc<Inquiries>,
    pub lists: Rc<Lists>,
    pub wakeup: Wakeup,
    pub health: Arc<Health>,
    pub metrics: Arc<Metrics>,
    pub stop: CancellationToken,
}

enum Turn {
    Busy,
    Idle(Duration),
}

impl Dispatch {
    pub async fn run(mut self) {
        while !self.stop.is_cancelled() {
            match self.turn(None).await {
                Ok(Turn::Busy) => {}
                Ok(Turn::Idle(span)) => {
                    _ = self.stop.run_until_cancelled(self.wakeup.wait(span)).await
                }
                Err(error) => {
                    self.db.complain("claiming", &error);
                    rest(&self.stop, TURN / 2).await;
                }
            }
        }
    }

    /// Returns when all that was due by `due_by` has been asked and stored, or is paused.
    pub async fn run_once(&mut self, due_by: Time) -> sqlx::Result<()> {
        while !self.stop.is_cancelled() {
            let nothing_in_flight = self.in_flight.taken() == 0;
            match self.turn(Some(due_by)).await? {
                Turn::Idle(_) if nothing_in_flight => break,
                Turn::Idle(_) => self.wakeup.wait(TURN / 20).await,
                Turn::Busy => {}
            }
        }
        Ok(())
    }

    async fn turn(&mut self, due_by: Option<Time>) -> sqlx::Result<Turn> {
        self.health.beat(Loop::Dispatch);
        let Some(accounts) = self.keyring.usable() else { return Ok(Turn::Idle(TURN / 2)) };
        let mut waiting = self.scheduler.look(&accounts, due_by).await?;
        self.inquiries.va_route.update(|known| waiting.va_route.or(known));

        let (ends, mut started) = (Instant::now() + TURN, 0);
        while !waiting.is_empty() {
            let slots = timeout_at(ends, self.scheduler.wait_for_slots());
            let Some(Ok(slots)) = self.stop.run_until_cancelled(slots).await else {
                return Ok(Turn::Busy);
            };
            if Instant::now() >= ends || self.keyring.usable().as_ref() != Some(&accounts) {
                return Ok(Turn::Busy);
            }
            started += self.start_next(&mut waiting, slots).await?;
        }
        if started > 0 {
            return Ok(Turn::Busy);
        }
        let until_next = waiting.next_at.and_then(|at| (at - waiting.now).to_std().ok());
        // Rows that are due and yet could not be claimed are locked, and may be free in a moment.
        let longest = if waiting.row_count > 0 { TURN / 5 } else { TURN };
        Ok(Turn::Idle(until_next.map_or(longest, |span| span.min(longest))))
    }

    /// Returns how many requests it started.
    async fn start_next(&mut self, waiting: &mut Waiting, slots: usize) -> sqlx::Result<usize> {
        let scheduler = &mut self.scheduler;
        let rows = match scheduler.next(waiting, slots) {
            Next::Rows(run) => scheduler.claim_rows(waiting, &run).await?,
            Next::Other(chosen, Work::Probe(channel)) => {
                Vec::from_iter(scheduler.claim_probe(waiting, chosen, &channel).await?)
            }
            Next::Other(chosen, Work::Page { channel, reader, under_way }) => {
                let plan = if under_way {
                    None
                } else {
                    self.lists.planner.next(&channel, reader).await?
                };
                if plan.is_none() && !under_way {
                    chosen.pass_over(waiting);
                    return Ok(0);
                }
                let page = scheduler.claim_page(waiting, chosen, &channel, reader).await?;
                let Some(Claimed { subject, slot, permit }) = page else { return Ok(0) };
                self.db.progress.took(stall::Work::on(channel.kind));
                spawn_local(self.lists.clone().read(subject, plan, slot, permit));
                return Ok(1);
            }
        };
        let started = rows.len();
        rows.into_iter().for_each(|row| self.start_inquiry(row));
        Ok(started)
    }

    fn start_inquiry(&self, Claimed { subject: row, slot, permit }: Claimed<Transaction>) {
        let lag = row.polling.next_check_at.and_then(|at| (slot.claimed_at - at).to_std().ok());
        self.metrics.picked_up(lag.unwrap_or_default());
        self.db.progress.took(stall::Work::Checks);
        spawn_local(self.inquiries.clone().check(row, slot, permit));
    }
}
