//! Spends one slot: on the request if there is a token for it, and otherwise on a token.

use chrono::Utc;
use tokio::time::Instant;
use tracing::debug;

use super::{
    breaker::Subject,
    context::Context,
    keyring::{Access, Key},
    pacer::RequestSlot,
    pauses::{SentRequest, after_request, token_failed},
};
use crate::{
    domain::{Time, answer::Answer, pause::AccountChannel, text::Text},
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
    channel: &AccountChannel,
    subject: Subject,
    slot: RequestSlot,
    request: &Request,
    read: impl FnOnce(&Reply) -> Result<T, Fault>,
) -> Option<Exchange<T>> {
    if !ctx.pacer.admit(&slot).await || ctx.stop.is_cancelled() {
        return None;
    }
    let key = ctx.keyring.key(&channel.account);
    let token = match key.access() {
        Access::Token(token) => token,
        Access::Wait => return None,
        Access::Renew => {
            Box::pin(renew(ctx, key, channel, slot)).await;
            return None;
        }
    };

    let sent = Instant::now();
    let reply = ctx.client.ask(request, &key.credential, &token).await;
    let replied = reply.is_ok();
    let result = reply.and_then(|reply| read(&reply));
    let at = slot.now();
    ctx.metrics.request(Some(channel.kind), result.as_ref().err(), sent.elapsed());

    let request = SentRequest { channel, subject, slot, sent, replied, key, token: &token };
    after_request(ctx, request, result.as_ref().err()).await;
    Some(Exchange { result, at })
}

async fn renew(ctx: &Context, key: &Key, channel: &AccountChannel, slot: RequestSlot) {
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
            if slot.probe {
                ctx.persist("probing", async |conn| {
                    pauses::hasten(conn, channel, slot.claimed_at).await
                })
                .await;
            }
        }
        Err(fault) => token_failed(ctx, key, fault).await,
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
