//! Spends one ticket: on the request if there is a token for it, and otherwise on a token.

use chrono::Utc;
use tokio::time::Instant;
use tracing::debug;

use super::{
    breaker::Subject,
    context::Context,
    keyring::{Access, Key},
    pacer::Ticket,
    trouble,
};
use crate::{
    domain::{Time, answer::Answer, pause::Lane, text::Text},
    singapay::{Fault, Reply, Request, read_token},
    store::pauses,
};

pub struct Exchange<T> {
    pub result: Result<T, Fault>,
    /// When the reply was in, by the database's clock.
    pub at: Time,
}

/// `None` when the request was not sent, and its subject is as it was.
pub async fn exchange<T>(
    ctx: &Context,
    lane: &Lane,
    subject: Subject,
    ticket: Ticket,
    request: &Request,
    read: impl FnOnce(&Reply) -> Result<T, Fault>,
) -> Option<Exchange<T>> {
    if !ctx.pacer.admit(&ticket).await || ctx.stop.is_cancelled() {
        return None;
    }
    let key = ctx.keyring.key(&lane.account);
    let token = match key.access() {
        Access::Token(token) => token,
        Access::Wait => return None,
        Access::Renew => {
            Box::pin(renew(ctx, key, lane, ticket)).await;
            return None;
        }
    };

    let sent = Instant::now();
    let reply = ctx.client.ask(request, &key.credential, &token).await;
    let replied = reply.is_ok();
    let result = reply.and_then(|reply| read(&reply));
    let at = ticket.now();
    ctx.metrics.request(Some(lane.kind), result.as_ref().err(), sent.elapsed());

    let sighting = trouble::Sighting { lane, subject, ticket, sent, replied, key, token: &token };
    trouble::weigh(ctx, sighting, result.as_ref().err()).await;
    Some(Exchange { result, at })
}

async fn renew(ctx: &Context, key: &Key, lane: &Lane, ticket: Ticket) {
    let sent = Instant::now();
    let result = ctx
        .client
        .ask_for_token(&key.credential, Utc::now())
        .await
        .and_then(|reply| read_token(&reply));
    ctx.metrics.request(None, result.as_ref().err(), sent.elapsed());
    match &result {
        Ok(token) => {
            debug!(
                event = "token_renewed",
                credential = key.credential.name,
                lifetime_seconds = token.lifetime.as_secs()
            );
            if ticket.probe {
                ctx.persist("probing", async |conn| {
                    pauses::hasten(conn, lane, ticket.claimed_at).await
                })
                .await;
            }
        }
        Err(fault) => trouble::token_failed(ctx, key, fault).await,
    }
    key.renewed(result.ok());
    ctx.wake.notify_one();
}

/// What a fault means for any transaction. Not-found and rejections are the caller's to read.
pub fn failure(fault: &Fault) -> Answer {
    let why = Text::new(fault.to_string());
    match fault {
        Fault::RateLimited(_) | Fault::Unauthorized(_) => Answer::Deferred(why),
        _ => Answer::Failed(why),
    }
}
