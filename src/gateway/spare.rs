//! Requests that no row waits for. They take what the others leave of the budget, and one slot in
//! twelve when nothing is left.

use std::{rc::Rc, time::Duration};

use chrono::Utc;
use tokio::time::{Instant, sleep};

use super::{
    Gateway, Subject,
    schedule::RequestSlot,
    store::claims::{self, LeaseTerms, SpareSlot, WantedSlot},
};
use crate::{
    config::{Credential, Settings, Singapay},
    job::{postgres::Postgres, signals::rest},
    model::{Time, channel::AccountChannel, kind::Kind, text::Text, transaction::AccountId},
    singapay::{Client, Fault, Reply, Request, Token, read_token},
};

const ONE_IN: u32 = 12;
/// How long the pause after an earlier 429 is waited out.
const LONGEST_WAIT: Duration = Duration::from_secs(65);
const SECOND: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub struct SpareRequests {
    db: Postgres,
    gateway: Rc<Gateway>,
    terms: LeaseTerms,
    default_account: AccountId,
}

enum Claim {
    Slot(RequestSlot),
    Wait(Duration),
    Refused(Fault),
}

impl SpareRequests {
    pub fn new(
        settings: &Settings,
        singapay: &Singapay,
        db: &Postgres,
        gateway: Rc<Gateway>,
    ) -> Self {
        let terms = gateway.pacer.lease_terms(singapay.timeout, Rc::new(settings.policies.clone()));
        Self { db: db.clone(), gateway, terms, default_account: settings.default_account.clone() }
    }

    /// Makes the request once, through any pause but a 429's. An inquiry names its
    /// `reference`. `None` if the daemon is stopping.
    pub async fn send<T>(
        &self,
        channel: &AccountChannel,
        reference: Option<&str>,
        request: &Request,
        read: impl Fn(&Reply) -> Result<T, Fault>,
    ) -> sqlx::Result<Option<Result<T, Fault>>> {
        let (key, began) = (self.gateway.keyring.key(&channel.account), Instant::now());
        loop {
            if let Some(fault) = key.failure_since(began) {
                return Ok(Some(Err(fault)));
            }
            if key.is_held_for(SECOND * 10) {
                return Ok(Some(Err(Fault::Unauthorized(Text::new("its tokens are refused")))));
            }
            let insists = began.elapsed() >= self.terms.spacing * (ONE_IN - 1);
            let wait = match self.claim(channel, reference, insists, began).await? {
                Claim::Slot(slot) => {
                    match self
                        .gateway
                        .exchange(channel, Subject::SideReading, slot, request, &read)
                        .await
                    {
                        Some(exchange) => return Ok(Some(exchange.result)),
                        None => self.terms.spacing,
                    }
                }
                Claim::Wait(wait) => wait,
                Claim::Refused(fault) => return Ok(Some(Err(fault))),
            };
            if !rest(&self.gateway.stop, wait.min(SECOND)).await {
                return Ok(None);
            }
        }
    }

    /// Asks for a token in the next slot, with secrets that are not in use yet.
    pub async fn try_credential(
        &self,
        client: &Client,
        credential: &Credential,
    ) -> sqlx::Result<Result<Token, Fault>> {
        let (any, began) =
            (AccountChannel { kind: Kind::Card, account: AccountId::default() }, Instant::now());
        loop {
            match self.claim(&any, None, true, began).await? {
                Claim::Slot(slot) if self.gateway.pacer.admit(&slot).await => {
                    let reply = client.ask_for_token(credential, Utc::now()).await;
                    return Ok(reply.and_then(|reply| read_token(&reply)));
                }
                Claim::Slot(_) => sleep(SECOND / 4).await,
                Claim::Wait(wait) => sleep(wait.min(SECOND)).await,
                Claim::Refused(fault) => return Ok(Err(fault)),
            }
        }
    }

    async fn claim(
        &self,
        channel: &AccountChannel,
        reference: Option<&str>,
        insists: bool,
        began: Instant,
    ) -> sqlx::Result<Claim> {
        let (Self { db, gateway, terms, default_account }, asked) = (self, Instant::now());
        let wanted = WantedSlot { channel, default_account, reference, insists };
        let claim = async |conn: &mut _| claims::spare(conn, terms, wanted).await;
        let SpareSlot { budget, taken, probe, rate_limited_until } = db.pool.run(claim).await?;
        let until = |at: Time| (at - budget.now).to_std().unwrap_or_default();
        Ok(match rate_limited_until.map(until) {
            Some(wait) if began.elapsed() + wait > LONGEST_WAIT => {
                Claim::Refused(Fault::RateLimited(Some(wait)))
            }
            Some(wait) => Claim::Wait(wait),
            None if taken => Claim::Slot(gateway.pacer.slot(budget, asked, 0, probe)),
            // Whoever comes early, to reserve the next slot, goes first.
            None if !budget.open && insists => {
                Claim::Wait(until(budget.first_slot).saturating_sub(terms.lead * 3 / 2))
            }
            None if budget.first_slot > budget.now => Claim::Wait(until(budget.first_slot)),
            None => Claim::Wait(SECOND / 4),
        })
    }
}
