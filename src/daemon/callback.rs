//! Tells the merchant's app about each event, by the Standard Webhooks scheme.

use std::{rc::Rc, time::Duration};

use anyhow::Context as _;
use base64::{Engine, engine::general_purpose::STANDARD};
use chrono::Utc;
use futures_util::future::join_all;
use reqwest::header::CONTENT_TYPE;
use ring::hmac;
use serde::Serialize;
use tokio::{task::JoinSet, time::timeout};

use super::context::Context;
use crate::{
    config::Callback,
    domain::{Time, schedule::backoff, status::Status, text::Text, view::View},
    observe::{Loop, repeats::log_once},
    singapay::{http_client, transport_error},
    store::deliveries::{self, Delivery},
};

const AT_ONCE: usize = 16;
const TIMEOUT: Duration = Duration::from_secs(10);
const LEASE: Duration = Duration::from_secs(15);
/// An event is never given up on: that would break the order of those behind it.
const LONGEST_RETRY: Duration = Duration::from_secs(30 * 60);

pub struct Endpoint {
    settings: Callback,
    http: reqwest::Client,
}

#[derive(Serialize)]
struct Message<'a> {
    r#type: String,
    timestamp: Time,
    data: Data<'a>,
}

#[derive(Serialize)]
struct Data<'a> {
    #[serde(flatten)]
    transaction: View<'a>,
    event_id: i64,
    previous_status: Status,
    actor: &'a str,
}

pub async fn run(ctx: Rc<Context>, endpoint: Endpoint) {
    let endpoint = Rc::new(endpoint);
    let mut sending = JoinSet::new();
    while !ctx.stop.is_cancelled() {
        ctx.health.beat(Loop::Callback);
        while sending.try_join_next().is_some() {}
        let due = claim(&ctx, AT_ONCE - sending.len())
            .await
            .inspect_err(|error| ctx.complain("finding callbacks", error));
        for delivery in due.unwrap_or_default() {
            let (ctx, endpoint) = (ctx.clone(), endpoint.clone());
            sending.spawn_local(async move { endpoint.deliver(&ctx, delivery).await });
        }
        tokio::select! {
            Some(_) = sending.join_next() => {}
            _ = timeout(Duration::from_secs(1), ctx.wake_callback.notified()) => {}
            () = ctx.stop.cancelled() => {}
        }
    }
    while sending.join_next().await.is_some() {}
}

/// Tries each event that is ready, and stops early if the endpoint is down.
pub async fn run_once(ctx: &Context, endpoint: &Endpoint) -> sqlx::Result<()> {
    while !ctx.stop.is_cancelled() {
        let due = claim(ctx, AT_ONCE).await?;
        if !join_all(due.into_iter().map(|delivery| endpoint.deliver(ctx, delivery)))
            .await
            .contains(&true)
        {
            break;
        }
    }
    Ok(())
}

async fn claim(ctx: &Context, most: usize) -> sqlx::Result<Vec<Delivery>> {
    if most == 0 {
        return Ok(Vec::new());
    }
    let dry_runs: Vec<_> =
        ctx.tables.iter().filter(|table| table.dry_run).map(|table| table.name.as_str()).collect();
    ctx.db.run(async |conn| deliveries::claim(conn, &dry_runs, most, LEASE).await).await
}

impl Endpoint {
    pub fn new(settings: Callback) -> anyhow::Result<Self> {
        let http = http_client(&settings.url, None)
            .context("cannot set up HTTPS for the callback; are CA certificates installed?")?;
        Ok(Self { settings, http })
    }

    /// Returns whether the app accepted it.
    async fn deliver(&self, ctx: &Context, delivery: Delivery) -> bool {
        let result = self.post(&delivery).await;
        ctx.metrics.callback(result.is_ok());
        let stored = match &result {
            Ok(()) => ctx.db.run(async |conn| deliveries::delivered(conn, &delivery).await).await,
            Err(error) => {
                let terms = &delivery.transaction.terms;
                log_once!(
                    warn,
                    "callback_failed",
                    error,
                    kind = <&str>::from(terms.kind),
                    reference = terms.reference
                );
                let wait = backoff(delivery.tries.saturating_sub(1), LONGEST_RETRY);
                ctx.db.run(async |conn| deliveries::retry(conn, &delivery, wait).await).await
            }
        };
        if let Err(error) = stored {
            ctx.complain("recording a callback", &error);
        }
        result.is_ok()
    }

    async fn post(&self, delivery: &Delivery) -> Result<(), Text> {
        let body = serde_json::to_string(&message(delivery))
            .map_err(|error| Text::new(error.to_string()))?;
        let (id, timestamp) = (format!("msg_{}", delivery.webhook_id), Utc::now().timestamp());
        let signature =
            hmac::sign(&self.settings.key, format!("{id}.{timestamp}.{body}").as_bytes());
        let request = self
            .http
            .post(self.settings.url.clone())
            .timeout(TIMEOUT)
            .header(CONTENT_TYPE, "application/json")
            .header("webhook-id", id)
            .header("webhook-timestamp", timestamp)
            .header("webhook-signature", format!("v1,{}", STANDARD.encode(signature)));
        match request.body(body).send().await.map_err(transport_error)?.status() {
            status if status.is_success() => Ok(()),
            status => Err(Text::new(format!("HTTP {}", status.as_u16()))),
        }
    }
}

fn message(delivery: &Delivery) -> Message<'_> {
    let name = if delivery.from_status == delivery.to_status {
        "review"
    } else {
        delivery.to_status.into()
    };
    let transaction = View {
        status: delivery.to_status,
        review_reason: delivery.event_review,
        ..delivery.transaction.view()
    };
    Message {
        r#type: format!("transaction.{name}"),
        timestamp: delivery.at,
        data: Data {
            transaction,
            event_id: delivery.event_id,
            previous_status: delivery.from_status,
            actor: &delivery.actor,
        },
    }
}
