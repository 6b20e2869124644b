//! When this process may send: each request in its own slot of the fleet's budget.

use std::{cell::Cell, num::NonZeroU32, rc::Rc, time::Duration};

use chrono::SubsecRound;
use governor::{DefaultDirectRateLimiter, Quota, RateLimiter, clock::Clock};
use tokio::time::{Instant, sleep, sleep_until};

use crate::{
    config::Policies,
    gateway::store::claims::{Budget, LeaseTerms},
    model::Time,
};

/// How far ahead slots are reserved, and how long a stretch of them one claim takes.
const LEAD: Duration = Duration::from_millis(50);
/// A request not sent within this time of its slot, as the database saw it, is never sent.
const SEND_WINDOW: Duration = Duration::from_millis(2500);
/// A request this late for its slot gives it up: it would crowd another replica's.
const LATE: Duration = Duration::from_millis(40);
/// How much lateness the next requests may make up for. Timers alone are a millisecond late.
const CATCH_UP: Duration = Duration::from_millis(10);
/// `governor` counts its burst in whole cells. A request costs many, so that the burst can be a
/// small part of one request.
const CELLS: NonZeroU32 = NonZeroU32::new(100).unwrap();

/// The right to send one request.
#[derive(Clone, Copy)]
pub struct RequestSlot {
    at: Instant,
    deadline: Instant,
    /// The database's clock at the claim, which was no earlier than `asked`.
    pub claimed_at: Time,
    asked: Instant,
    pub probe: bool,
}

impl RequestSlot {
    /// The database's clock. It may run ahead by a round trip, which only lengthens gaps.
    pub fn now(&self) -> Time {
        (self.claimed_at + self.asked.elapsed()).trunc_subsecs(6)
    }
}

pub struct Pacer {
    spacing: Duration,
    limiter: DefaultDirectRateLimiter,
    held_until: Cell<Instant>,
}

impl Pacer {
    pub fn new(spacing: Duration) -> Self {
        let cell = spacing / CELLS.get();
        let slack = u32::try_from(CATCH_UP.as_nanos().div_ceil(cell.as_nanos())).unwrap_or(0);
        let quota = Quota::with_period(cell).expect("a rate's spacing is a microsecond or more");
        Self {
            spacing,
            limiter: RateLimiter::direct(quota.allow_burst(CELLS.saturating_add(slack))),
            held_until: Cell::new(Instant::now()),
        }
    }

    pub fn lease_terms(&self, timeout: Duration, policies: Rc<Policies>) -> LeaseTerms {
        LeaseTerms { spacing: self.spacing, lead: LEAD, length: SEND_WINDOW + timeout, policies }
    }

    /// The most slots that one claim should take.
    pub fn batch(&self) -> usize {
        usize::try_from(LEAD.as_micros().div_ceil(self.spacing.as_micros())).unwrap_or(usize::MAX)
    }

    /// Slot `index` of a claim that was sent at `asked` and has just come back.
    pub fn slot(&self, budget: Budget, asked: Instant, index: u32, probe: bool) -> RequestSlot {
        let offset = until_slot(budget) + self.spacing * index;
        let at = Instant::now() + offset;
        let deadline = (at + LATE + self.spacing / 25).min(asked + offset + SEND_WINDOW);
        RequestSlot { at, deadline, claimed_at: budget.now, asked, probe }
    }

    /// When the budget will be open again after a claim that took `taken` slots.
    pub fn reopens(&self, budget: Budget, asked: Instant, taken: usize) -> Instant {
        // Any longer wait comes of a clock that was set back, and will have been mended by then.
        let until_free = until_slot(budget).min(self.spacing + LEAD * 3);
        let reserved = until_free + self.spacing * u32::try_from(taken).unwrap_or(0);
        asked + reserved.saturating_sub(LEAD) + Duration::from_millis(u64::from(reserved > LEAD))
    }

    /// Stops this process at once, before the fleet has heard why.
    pub fn hold(&self, span: Duration) {
        self.held_until.set(self.held_until.get().max(Instant::now() + span));
    }

    pub fn held_until(&self) -> Instant {
        self.held_until.get()
    }

    /// Waits for the slot's moment, and returns whether the request may go.
    pub async fn admit(&self, slot: &RequestSlot) -> bool {
        if slot.at > Instant::now() {
            sleep_until(slot.at).await;
        }
        loop {
            if !(self.held_until.get()..=slot.deadline).contains(&Instant::now()) {
                return false;
            }
            match self.limiter.check_n(CELLS) {
                Ok(Ok(())) => return true,
                Ok(Err(too_soon)) => {
                    sleep(too_soon.wait_time_from(self.limiter.clock().now())).await
                }
                Err(_) => return false,
            }
        }
    }
}

fn until_slot(budget: Budget) -> Duration {
    (budget.first_slot - budget.now).to_std().unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::testing::at;

    #[test]
    fn there_is_no_burst_at_the_start() {
        let pacer = Pacer::new(Duration::from_secs(3600));
        assert!(matches!(pacer.limiter.check_n(CELLS), Ok(Ok(()))));
        assert!(matches!(pacer.limiter.check_n(CELLS), Ok(Err(_))));
    }

    #[tokio::test]
    async fn a_claim_that_slept_through_its_window_sends_nothing() {
        let pacer = Pacer::new(Duration::from_secs(1));
        let budget = Budget { now: at(0), first_slot: at(0), open: true };
        let slot = pacer.slot(budget, Instant::now() - SEND_WINDOW * 2, 0, false);
        assert!(!pacer.admit(&slot).await);
    }
}
