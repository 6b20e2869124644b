//! One event as a signed POST, by the Standard Webhooks scheme.

use std::time::Duration;

use anyhow::Context as _;
use base64::{Engine, engine::general_purpose::STANDARD};
use chrono::Utc;
use reqwest::{RequestBuilder, header::CONTENT_TYPE};
use ring::hmac;
use secrecy::ExposeSecret;
use serde::Serialize;
use tokio::time::Instant;

use super::outbox::Delivery;
use crate::{
    config::Callback,
    db::Db,
    delivery::{Delivered, Endpoint, HeaderCase, Post, Route, holds},
    model::{
        Time,
        view::{EventView, View},
    },
};

pub const TIMEOUT: Duration = Duration::from_secs(15);

/// The merchant's app, as `[callback]` names it.
pub struct App {
    pub settings: Callback,
    pub(super) endpoint: Endpoint,
}

#[derive(Serialize)]
struct Message<'a> {
    r#type: String,
    timestamp: Time,
    data: EventView<'a>,
}

impl App {
    pub fn new(settings: Callback) -> anyhow::Result<Self> {
        // Standard Webhooks writes its headers in lower case.
        let route = Route::new(&settings.url, &settings.url, HeaderCase::Lower)
            .context("cannot set up HTTPS for the callback; are CA certificates installed?")?;
        Ok(Self { settings, endpoint: Endpoint::new(holds::CALLBACK, route) })
    }

    pub async fn tell(&self, db: &Db, delivery: &Delivery) -> Delivered {
        let body = serde_json::to_string(&message(delivery)).expect("its keys are all text");
        let (id, timestamp) = (format!("msg_{}", delivery.webhook_id), Utc::now().timestamp());
        let signatures = self.settings.secrets.iter().map(|secret| {
            let key = hmac::Key::new(hmac::HMAC_SHA256, secret.expose_secret());
            let signature = hmac::sign(&key, format!("{id}.{timestamp}.{body}").as_bytes());
            format!("v1,{}", STANDARD.encode(signature))
        });
        let signatures = Vec::from_iter(signatures).join(" ");
        let fill = &|request: RequestBuilder| {
            request
                .header(CONTENT_TYPE, "application/json")
                .header("webhook-id", &id)
                .header("webhook-timestamp", timestamp)
                .header("webhook-signature", &signatures)
                .body(body.clone())
        };
        self.endpoint.deliver(db, Post { fill, began: Instant::now(), timeout: TIMEOUT }).await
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
        data: EventView {
            transaction,
            event_id: Some(delivery.event_id),
            previous_status: delivery.from_status,
            actor: &delivery.actor,
        },
    }
}
