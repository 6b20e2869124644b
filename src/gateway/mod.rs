//! Spends one slot: on the request if there is a token for it, and otherwise on a token.

mod breaker;
mod faults;
mod keyring;
pub mod priority;
pub mod schedule;
mod spare;
pub mod store;

use std::{cell::RefCell, ops::Range, rc::Rc, sync::Arc};

use chrono::Utc;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tracing::debug;

use self::{
    breaker::Breaker,
    faults::SentRequest,
    keyring::{Access, Key, Renewal},
    schedule::{Pacer, Pauses, RequestSlot},
};
pub use self::{breaker::Subject, keyring::Keyring, spare::SpareRequests};
use crate::{
    config::{Settings, Singapay},
    job::{postgres::Postgres, signals::Wakeup},
    model::{Time, answer::Answer, channel::AccountChannel, margins::SKEW, problem::ErrorCode},
    observe::{Metrics, repeats::log_once},
    singapay::{Client, Fault, Reply, Request, read_token},
};

pub struct Gateway {
    pub client: RefCell<Rc<Client>>,
    pub keyring: Rc<Keyring>,
    breaker: Breaker,
    pub pacer: Rc<Pacer>,
    pauses: Pauses,
    metrics: Arc<Metrics>,
    pub dispatcher: Wakeup,
    pub stop: CancellationToken,
}

pub struct Exchange<T> {
    pub result: Result<T, Fault>,
    /// When the reply was in, by the database's clock.
    pub at: Time,
}

impl Gateway {
    pub fn new(
        settings: &Settings,
        singapay: &Singapay,
        db: &Postgres,
        metrics: &Arc<Metrics>,
        stop: &CancellationToken,
    ) -> anyhow::Result<Self> {
        let (pacer, dispatcher) =
            (Rc::new(Pacer::new(settings.rate_limit.spacing())), Wakeup::default());
        Ok(Self {
            client: Rc::new(Client::new(singapay)?).into(),
            keyring: Rc::new(Keyring::new(&singapay.credentials)),
            breaker: Breaker::default(),
            pauses: Pauses { db: db.clone(), pacer: pacer.clone(), dispatcher: dispatcher.clone() },
            pacer,
            dispatcher,
            metrics: metrics.clone(),
            stop: stop.clone(),
        })
    }

    /// `None` when the request was not sent, and its subject is as it was.
    pub async fn exchange<T>(
        &self,
        channel: &AccountChannel,
        subject: Subject,
        slot: RequestSlot,
        request: &Request,
        read: impl FnOnce(&Reply) -> Result<T, Fault>,
    ) -> Option<Exchange<T>> {
        let key = self.keyring.key(&channel.account);
        let is_admitted = self.pacer.admit(&slot).await && !self.stop.is_cancelled();
        let token = match is_admitted.then(|| key.access()) {
            Some(Access::Token(token)) => token,
            Some(Access::Renew) => {
                Box::pin(self.renew(key, channel, slot)).await;
                return None;
            }
            Some(Access::Wait) | None => {
                if slot.probe {
                    self.pauses.probe_again(channel, slot).await;
                }
                return None;
            }
        };

        let sent = Instant::now();
        let client = self.client.borrow().clone();
        let reply = client.ask(request, &key.credential(), &token).await;
        let replied = reply.is_ok();
        let at = slot.now();
        if let Ok(Reply { date: Some(theirs), .. }) = &reply {
            compare_clocks(at - sent.elapsed()..at, *theirs);
        }
        let result = reply.and_then(|reply| read(&reply));
        self.metrics.request(Some(channel.kind), result.as_ref().err(), sent.elapsed());

        let request = SentRequest { channel, subject, slot, sent, replied, key, token: &token };
        request.pause_or_resume(result.as_ref().err(), &self.breaker, &self.pauses).await;
        Some(Exchange { result, at })
    }

    async fn renew(&self, key: &Key, channel: &AccountChannel, slot: RequestSlot) {
        let (_renewal, sent) = (Renewal(key), Instant::now());
        let (client, credential) = (self.client.borrow().clone(), key.credential());
        let reply = client.ask_for_token(&credential, Utc::now()).await;
        let result = reply.and_then(|reply| read_token(&reply));
        self.metrics.request(None, result.as_ref().err(), sent.elapsed());
        if !Rc::ptr_eq(&credential, &key.credential()) {
            return;
        }
        match &result {
            Ok(token) => {
                debug!(
                    event = "token_renewed",
                    credential = credential.name,
                    lifetime_seconds = token.lifetime.as_secs()
                );
                if slot.probe {
                    self.pauses.probe_again(channel, slot).await;
                }
            }
            Err(fault) => {
                let (cause, scope) = faults::pause_for_token(key, fault);
                self.pauses.begin(cause, scope, fault).await;
            }
        }
        key.renewed(result);
        self.dispatcher.send();
    }
}

/// An invoice's end is told by the database's clock, and its payment's time by Singapay's.
fn compare_clocks(exchange: Range<Time>, theirs: Time) {
    let error = match theirs {
        _ if theirs + SKEW < exchange.start => "the database's clock is ahead of Singapay's",
        _ if theirs > exchange.end + SKEW => "the database's clock is behind Singapay's",
        _ => return,
    };
    let seconds = (theirs - exchange.end).num_seconds().abs();
    log_once!(warn, "clock_skewed", error, seconds, fix = "turn on NTP on the database's server");
}

/// What a fault means for any transaction. Not-found and rejections are the caller's to read.
pub fn failure(fault: &Fault) -> Answer {
    match fault {
        Fault::Unauthorized(_) => Answer::Deferred(ErrorCode::Unauthorized.saying(fault)),
        Fault::RateLimited(_) => Answer::Deferred(ErrorCode::RequestFailed.saying(fault)),
        _ => Answer::Failed(ErrorCode::RequestFailed.saying(fault)),
    }
}
