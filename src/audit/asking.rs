//! A run's requests: how often one is tried, and when a run that meets failures gives up.

use std::{cell::Cell, time::Duration};

use tokio::time::{Instant, sleep, timeout_at};

use crate::{
    gateway::SpareRequests,
    model::{
        channel::AccountChannel, problem::Problem, reading::Shortfall, schedule::MIN_POLL_INTERVAL,
    },
    singapay::{Fault, Reply, Request},
};

const TRIES: u8 = 3;
/// Both count from a request's first failure.
const LONGEST_TRYING: Duration = Duration::from_secs(15);
const LAST_REQUEST: Duration = Duration::from_secs(20);

pub struct Asker<'a> {
    requests: &'a SpareRequests,
    /// Set once a request has been given up.
    ends_at: Cell<Option<Instant>>,
    pub count: Cell<u64>,
}

pub struct Question<'a> {
    pub channel: &'a AccountChannel,
    /// For an inquiry.
    pub reference: Option<&'a str>,
    pub request: &'a Request,
    /// In an earlier run. It gets one try and does not end this run, or one broken account would
    /// keep all others from ever being audited.
    pub has_failed: bool,
}

/// Why there is no answer.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Miss {
    #[error(transparent)]
    Fault(Fault),
    #[error("{0}")]
    Unaskable(Problem),
    #[error(transparent)]
    Short(Shortfall),
    #[error("the run ended early, after another request had failed")]
    CutShort,
}

impl<'a> Asker<'a> {
    pub fn new(requests: &'a SpareRequests) -> Self {
        Self { requests, ends_at: Cell::new(None), count: Cell::new(0) }
    }

    pub fn has_ended(&self) -> bool {
        self.ends_at.get().is_some_and(|at| at <= Instant::now())
    }

    /// A fault for which `is_an_answer` holds is returned at once, and is no failure.
    pub async fn ask<T>(
        &self,
        question: Question<'_>,
        read: impl Fn(&Reply) -> Result<T, Fault>,
        is_an_answer: impl Fn(&Fault) -> bool,
    ) -> sqlx::Result<Result<T, Miss>> {
        let Question { channel, reference, request, has_failed } = question;
        let mut failure = None::<(Fault, Instant)>;
        for tries in 1.. {
            if self.has_ended() {
                break;
            }
            // After a 429 the wait is Singapay's to choose.
            let limit =
                failure.as_ref().filter(|(fault, _)| !matches!(fault, Fault::RateLimited(_)));
            let limit = limit
                .map(|(_, at)| *at + LONGEST_TRYING)
                .into_iter()
                .chain(self.ends_at.get())
                .min();
            let sent = self.requests.send(channel, reference, request, &read);
            let sent = match limit {
                Some(limit) => timeout_at(limit, sent).await.unwrap_or(Ok(None)),
                None => sent.await,
            };
            let Some(result) = sent? else { break };
            self.count.update(|count| count + 1);
            let fault = match result {
                Err(fault) if !is_an_answer(&fault) => fault,
                result => return Ok(result.map_err(Miss::Fault)),
            };
            let first_at = failure.map_or_else(Instant::now, |(_, at)| at);
            let goes_on = fault.may_pass()
                && !has_failed
                && tries < TRIES
                && first_at.elapsed() + MIN_POLL_INTERVAL < LONGEST_TRYING;
            failure = Some((fault, first_at));
            if !goes_on {
                break;
            }
            sleep(MIN_POLL_INTERVAL).await;
        }
        let Some((fault, first_at)) = failure else { return Ok(Err(Miss::CutShort)) };
        if !has_failed && self.ends_at.get().is_none() {
            self.ends_at.set(Some(first_at + LAST_REQUEST));
        }
        Ok(Err(Miss::Fault(fault)))
    }
}
