//! One address that is sent to. While it cannot be reached, or has asked for a rest, the whole
//! fleet holds back.

use std::{cell::Cell, time::Duration};

use reqwest::RequestBuilder;
use tokio::time::{Instant, sleep_until};

use super::{holds, reply::Reply, route::Route};
use crate::{
    db::Db,
    model::delivery::{EndpointHold, Failure, FailureKind, PostResult},
    singapay::transport_error,
};

/// As many as Singapay follows.
const MOST_REDIRECTS: usize = 5;

pub struct Endpoint {
    /// What its hold is stored under.
    name: String,
    route: Route,
    /// How often this process has held it since it last gave an ordinary answer.
    holds: Cell<u32>,
}

pub struct Post<'a> {
    /// Adds the headers and the body. A redirect gets the same ones.
    pub fill: &'a dyn Fn(RequestBuilder) -> RequestBuilder,
    /// The reply must have ended `timeout` after this.
    pub began: Instant,
    pub timeout: Duration,
}

pub struct Delivered {
    pub outcome: PostResult,
    /// How long the endpoint is now held for, and whether that could be stored.
    pub hold: Option<(Duration, sqlx::Result<()>)>,
}

impl Endpoint {
    pub fn new(name: impl ToString, route: Route) -> Self {
        Self { name: name.to_string(), route, holds: Cell::new(0) }
    }

    /// After a hold it gets one POST at a time, until it has given an ordinary answer.
    pub fn at_once(&self, most: usize) -> usize {
        if self.holds.get() > 0 { 1 } else { most }
    }

    pub async fn is_held(&self, db: &Db) -> sqlx::Result<bool> {
        Ok(db.run(async |conn| holds::held_until(conn, &self.name).await).await?.is_some())
    }

    pub async fn deliver(&self, db: &Db, post: Post<'_>) -> Delivered {
        // Read first, so that POSTs that fail together count as one hold.
        let holds_before = self.holds.get();
        let outcome = self.post(&post).await.unwrap_or_else(PostResult::Failed);
        let PostResult::Failed(Failure { hold: Some(hold), .. }) = &outcome else {
            self.holds.set(0);
            return Delivered { outcome, hold: None };
        };
        let span = hold.length(holds_before);
        self.holds.set(self.holds.get().max(holds_before.saturating_add(1)));
        let stored = db.run(async |conn| holds::hold(conn, &self.name, span).await).await;
        Delivered { outcome, hold: Some((span, stored)) }
    }

    async fn post(&self, post: &Post<'_>) -> Result<PostResult, Failure> {
        let (mut url, mut redirects) = (self.route.public.clone(), 0);
        let (sent_at, deadline) = (Instant::now(), post.began + post.timeout);
        loop {
            let request = self.route.post(&url).map_err(not_reached)?;
            let response = tokio::select! {
                // First, so that a process woken from a freeze does not go on to send.
                biased;
                () = sleep_until(deadline) => {
                    let why = format!("no answer within {} s", post.timeout.as_secs());
                    return Err(Failure::new(FailureKind::Unanswered, why));
                }
                response = (post.fill)(request).send() => response,
            };
            let response = response.map_err(|error| match error.is_connect() {
                true => not_reached(error),
                false => Failure::new(FailureKind::Unanswered, transport_error(error).as_str()),
            })?;
            let reply = Reply::read(response, deadline).await;
            let follows = matches!(reply.status, 307 | 308) && redirects < MOST_REDIRECTS;
            let location = reply.location.as_ref().filter(|_| follows);
            match location.and_then(|location| self.route.redirected(&url, location)) {
                Some(next) => (url, redirects) = (next, redirects + 1),
                None => return Ok(reply.outcome(sent_at.elapsed())),
            }
        }
    }
}

fn not_reached(error: reqwest::Error) -> Failure {
    let failure = Failure::new(FailureKind::TurnedAway, transport_error(error).as_str());
    Failure { hold: Some(EndpointHold::Unreachable), ..failure }
}
