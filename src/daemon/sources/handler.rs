//! One try of a webhook at the app's handler, signed as Singapay would sign it.

use std::time::Duration;

use anyhow::Context as _;
use chrono::Utc;
use reqwest::{RequestBuilder, StatusCode, header};
use secrecy::ExposeSecret;
use tokio::time::{Instant, sleep_until};
use url::Position;

use crate::{
    config::{Credential, Handler, Source, Webhook},
    domain::{
        description::WebhookShape,
        text::Text,
        webhook::{Body, Outcome, TIMEOUT},
    },
    singapay::{http_client, transport_error, webhook::sign},
};

/// Their row must have been read this recently.
const FRESH_FOR: Duration = Duration::from_secs(5);

pub struct Handlers {
    settings: Webhook,
    http: reqwest::Client,
}

impl Handlers {
    /// For every source that is not in a dry run, by its name. One with none may have had them.
    pub fn of_live(sources: &[Source]) -> anyhow::Result<Vec<(String, Option<Self>)>> {
        let live = sources.iter().filter(|source| !source.dry_run);
        live.map(|it| Ok((it.name.clone(), it.webhook.as_ref().map(Self::new).transpose()?)))
            .collect()
    }

    fn new(settings: &Webhook) -> anyhow::Result<Self> {
        let http = http_client(&settings.most_secure().address, None)
            .context("cannot set up HTTPS for the webhook; are CA certificates installed?")?;
        Ok(Self { settings: settings.clone(), http })
    }

    /// `read_at` is no later than when their row was read.
    pub async fn post(
        &self,
        shape: WebhookShape,
        body: &Body,
        credential: &Credential,
        read_at: Instant,
    ) -> Outcome {
        if read_at.elapsed() > FRESH_FOR {
            return Outcome::Refused(Text::new(
                "it was not sent, for their row took too long to read",
            ));
        }
        let request = self.signed(self.settings.handler(shape), body, credential);
        let response = tokio::select! {
            // First, so that a process woken from a freeze does not go on to send.
            biased;
            () = sleep_until(read_at + TIMEOUT) => {
                let why = format!("no answer within {} s", TIMEOUT.as_secs());
                return Outcome::Unanswered(Text::new(why));
            }
            response = request.send() => response,
        };
        match response {
            Ok(response) => outcome_of(response.status()),
            Err(error) if error.is_connect() => Outcome::Refused(transport_error(error)),
            Err(error) => Outcome::Unanswered(transport_error(error)),
        }
    }

    fn signed(&self, handler: &Handler, body: &Body, credential: &Credential) -> RequestBuilder {
        let (token, timestamp) = (format!("{:032x}", fastrand::u128(..)), Utc::now().timestamp());
        let secret = credential.client_secret.expose_secret();
        let signature = sign(secret, handler.path_and_query(), &token, body, timestamp);
        let mut request = self.http.post(handler.address.clone());
        if handler.address != handler.public {
            // The app routes by these, and may redirect what does not look public.
            request = request
                .header(header::HOST, &handler.public[Position::BeforeHost..Position::AfterPort])
                .header("X-Forwarded-Proto", handler.public.scheme());
        }
        request
            .bearer_auth(token)
            .header("X-Timestamp", timestamp)
            .header("X-PARTNER-ID", credential.api_key.expose_secret())
            .header("X-Signature", signature)
            .header("X-Resent-By", "singapay-reconciler")
            .header(header::CONTENT_TYPE, "application/json")
            .header(header::ACCEPT, "application/json")
            // A kept connection that turns out to be closed would leave it unknown what was heard.
            .header(header::CONNECTION, "close")
            .body(body.0.clone())
    }
}

fn outcome_of(status: StatusCode) -> Outcome {
    let why = Text::new(format!("HTTP {}", status.as_u16()));
    match status.as_u16() {
        200..300 => Outcome::Accepted,
        // A proxy has given up on a handler that may still be running.
        408 | 499 | 502 | 504 | 520.. => Outcome::Unanswered(why),
        _ => Outcome::Refused(why),
    }
}
