//! One event as a signed POST, by the Standard Webhooks scheme.

use std::time::Duration;

use anyhow::Context as _;
use base64::{Engine, engine::general_purpose::STANDARD};
use chrono::Utc;
use reqwest::header::CONTENT_TYPE;
use ring::hmac;
use secrecy::ExposeSecret;
use serde::Serialize;

use crate::{
    config::Callback,
    domain::{
        Time,
        text::Text,
        view::{EventView, View},
    },
    singapay::{http_client, transport_error, wait_asked_for},
    store::deliveries::Delivery,
};

pub const TIMEOUT: Duration = Duration::from_secs(15);

pub struct Endpoint {
    pub settings: Callback,
    http: reqwest::Client,
}

pub struct Refusal {
    pub error: Text,
    /// The app has asked to be sent nothing at all for this long.
    pub hold: Option<Duration>,
}

impl From<Text> for Refusal {
    fn from(error: Text) -> Self {
        Self { error, hold: None }
    }
}

#[derive(Serialize)]
struct Message<'a> {
    r#type: String,
    timestamp: Time,
    data: EventView<'a>,
}

impl Endpoint {
    pub fn new(settings: Callback) -> anyhow::Result<Self> {
        let http = http_client(&settings.url, None)
            .context("cannot set up HTTPS for the callback; are CA certificates installed?")?;
        Ok(Self { settings, http })
    }

    pub async fn post(&self, delivery: &Delivery) -> Result<(), Refusal> {
        let body = serde_json::to_string(&message(delivery))
            .map_err(|error| Text::new(error.to_string()))?;
        let (id, timestamp) = (format!("msg_{}", delivery.webhook_id), Utc::now().timestamp());
        let signatures = self.settings.secrets.iter().map(|secret| {
            let key = hmac::Key::new(hmac::HMAC_SHA256, secret.expose_secret());
            let signature = hmac::sign(&key, format!("{id}.{timestamp}.{body}").as_bytes());
            format!("v1,{}", STANDARD.encode(signature))
        });
        let signatures = Vec::from_iter(signatures).join(" ");
        let request = self
            .http
            .post(self.settings.url.clone())
            .timeout(TIMEOUT)
            .header(CONTENT_TYPE, "application/json")
            .header("webhook-id", id)
            .header("webhook-timestamp", timestamp)
            .header("webhook-signature", signatures);
        let response = request.body(body).send().await.map_err(transport_error)?;
        match response.status().as_u16() {
            200..300 => Ok(()),
            status => Err(Refusal {
                error: Text::new(format!("HTTP {status}")),
                hold: wait_asked_for(response.headers()).filter(|_| matches!(status, 429 | 503)),
            }),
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
        data: EventView {
            transaction,
            event_id: Some(delivery.event_id),
            previous_status: delivery.from_status,
            actor: &delivery.actor,
        },
    }
}
