//! Requests that no row waits for. They take what the others leave of the budget, and one slot in
//! twelve when nothing is left.

use std::{rc::Rc, time::Duration};

use tokio::time::Instant;

use super::{Gateway, Subject};
use crate::{
    config::{Settings, Singapay},
    daemon::{postgres::Postgres, signals::rest},
    domain::{Time, channel::AccountChannel, text::Text, transaction::AccountId},
    singapay::{Fault, Reply, Request},
    store::claims::{self, LeaseTerms, SpareSlot, WantedSlot},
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
        let Self { db, gateway, terms, default_account } = self;
        let (key, began) = (gateway.keyring.key(&channel.account), Instant::now());
        loop {
            if let Some(fault) = key.failure_since(began) {
                return Ok(Some(Err(fault)));
            }
            if key.is_held_for(SECOND * 10) {
                return Ok(Some(Err(Fault::Unauthorized(Text::new("its tokens are refused")))));
            }
            let (asked, insists) =
                (Instant::now(), began.elapsed() >= terms.spacing * (ONE_IN - 1));
            let wanted = WantedSlot { channel, default_account, reference, insists };
            let claim = async |conn: &mut _| claims::spare(conn, terms, wanted).await;
            let SpareSlot { budget, taken, probe, rate_limited_until } = db.pool.run(claim).await?;
            let until = |at: Time| (at - budget.now).to_std().unwrap_or_default();
            let wait = match rate_limited_until.map(until) {
                Some(wait) if began.elapsed() + wait > LONGEST_WAIT => {
                    return Ok(Some(Err(Fault::RateLimited(Some(wait)))));
                }
                Some(wait) => wait,
                None if taken => {
                    let slot = gateway.pacer.slot(budget, asked, 0, probe);
                    match gateway
                        .exchange(channel, Subject::SideReading, slot, request, &read)
                        .await
                    {
                        Some(exchange) => return Ok(Some(exchange.result)),
                        None => terms.spacing,
                    }
                }
                // Those who come early, to reserve the next slot, go first.
                None if budget.first_slot > budget.now && insists => {
                    until(budget.first_slot).saturating_sub(terms.lead)
                }
                None if budget.first_slot > budget.now => until(budget.first_slot),
                None => SECOND / 4,
            };
            if !rest(&gateway.stop, wait.min(SECOND)).await {
                return Ok(None);
            }
        }
    }
}
