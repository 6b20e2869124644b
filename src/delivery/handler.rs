//! One try of a webhook at the app's handler, signed as Singapay would sign it.

use std::time::Duration;

use anyhow::Context as _;
use chrono::Utc;
use reqwest::{RequestBuilder, header};
use secrecy::ExposeSecret;
use strum::VariantArray;
use tokio::time::Instant;

use super::{Delivered, Endpoint, HeaderCase, Post, Route};
use crate::{
    config::{Credential, Handler, Source, Webhook},
    db::Db,
    model::{
        delivery::{Failure, FailureKind, PostResult},
        description::{WebhookShape, describe},
        kind::Kind,
        webhook::{Body, TIMEOUT},
    },
    singapay::webhook::sign,
};

/// Their row must have been read this recently.
const FRESH_FOR: Duration = Duration::from_secs(5);

pub struct Handlers {
    pub settings: Webhook,
    money_in: Endpoint,
    money_out: Endpoint,
}

impl Handlers {
    /// For every source that is not in a dry run, by its name. One with none may have had them.
    pub fn of_live(sources: &[Source]) -> anyhow::Result<Vec<(String, Option<Self>)>> {
        let live = sources.iter().filter(|source| !source.dry_run);
        live.map(|it| Ok((it.name.clone(), it.webhook.as_ref().map(Self::new).transpose()?)))
            .collect()
    }

    fn new(settings: &Webhook) -> anyhow::Result<Self> {
        let [money_in, money_out] = settings.handlers().map(|handler: &Handler| {
            Route::new(&handler.public, &handler.address, HeaderCase::Capitalised)
                .map(|route| Endpoint::new(handler, route))
                .context("cannot set up HTTPS for the webhook; are CA certificates installed?")
        });
        Ok(Self { settings: settings.clone(), money_in: money_in?, money_out: money_out? })
    }

    fn endpoint(&self, shape: WebhookShape) -> &Endpoint {
        match shape {
            WebhookShape::MoneyIn(_) => &self.money_in,
            WebhookShape::MoneyOut(_) => &self.money_out,
        }
    }

    /// The kinds whose handler can take no further webhook now, with `on_their_way` being sent.
    pub async fn held_kinds(&self, db: &Db, on_their_way: usize) -> sqlx::Result<Vec<Kind>> {
        let mut held = Vec::new();
        for endpoint in [&self.money_in, &self.money_out] {
            if on_their_way >= endpoint.at_once(usize::MAX) || endpoint.is_held(db).await? {
                let goes_there = |shape| std::ptr::eq(self.endpoint(shape), endpoint);
                let kinds = Kind::VARIANTS.iter();
                held.extend(kinds.filter(|kind| describe(**kind).webhook.is_some_and(goes_there)));
            }
        }
        Ok(held)
    }

    /// `read_at` is no later than when their row was read.
    pub async fn post(
        &self,
        db: &Db,
        shape: WebhookShape,
        body: &Body,
        credential: &Credential,
        read_at: Instant,
    ) -> Delivered {
        if read_at.elapsed() > FRESH_FOR {
            let why = "it was not sent, because their row took too long to read";
            let outcome = PostResult::Failed(Failure::new(FailureKind::TurnedAway, why));
            return Delivered { outcome, hold: None };
        }
        let (token, timestamp) = (format!("{:032x}", fastrand::u128(..)), Utc::now().timestamp());
        let (secret, handler) = (&credential.client_secret, self.settings.handler(shape));
        let signature =
            sign(secret.expose_secret(), handler.path_and_query(), &token, body, timestamp);
        let fill = &|request: RequestBuilder| {
            request
                .bearer_auth(&token)
                .header("X-Timestamp", timestamp)
                .header("X-PARTNER-ID", credential.api_key.expose_secret())
                .header("X-Signature", &signature)
                .header("X-Resent-By", "singapay-reconciler")
                .header(header::CONTENT_TYPE, "application/json")
                .header(header::ACCEPT, "application/json")
                // A kept connection that turns out to be closed would leave it unknown what was heard.
                .header(header::CONNECTION, "close")
                .body(body.0.clone())
        };
        self.endpoint(shape).deliver(db, Post { fill, began: read_at, timeout: TIMEOUT }).await
    }
}
