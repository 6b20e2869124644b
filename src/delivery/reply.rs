//! Reads a reply to its end. PHP stops a script half way if the caller hangs up while it prints.

use std::time::Duration;

use reqwest::{Response, header};
use tokio::time::{Instant, timeout_at};

use crate::{
    model::{
        delivery::{EndpointHold, Failure, FailureKind, PostResult},
        text::Text,
    },
    singapay::wait_asked_for,
};

const LARGEST_BODY: usize = 16 << 20;
const KEPT_OF_BODY: usize = 200;

pub(super) struct Reply {
    pub status: u16,
    pub location: Option<String>,
    retry_after: Option<Duration>,
    start_of_body: Vec<u8>,
    is_whole: bool,
}

impl Reply {
    pub async fn read(mut response: Response, deadline: Instant) -> Self {
        let location = response.headers().get(header::LOCATION);
        let mut reply = Self {
            status: response.status().as_u16(),
            location: location.map(|value| String::from_utf8_lossy(value.as_bytes()).into()),
            retry_after: wait_asked_for(response.headers()),
            start_of_body: Vec::new(),
            is_whole: false,
        };
        let mut length = 0;
        while length <= LARGEST_BODY && !reply.is_whole {
            match timeout_at(deadline, response.chunk()).await {
                Ok(Ok(Some(chunk))) => {
                    reply
                        .start_of_body
                        .extend(chunk.iter().take(KEPT_OF_BODY.saturating_sub(length)));
                    length += chunk.len();
                }
                Ok(Ok(None)) => reply.is_whole = true,
                Ok(Err(_)) | Err(_) => break,
            }
        }
        reply
    }

    /// A 2xx stands even if its body was cut short: the app's code has run.
    pub fn outcome(&self, took: Duration) -> PostResult {
        if (200..300).contains(&self.status) {
            return PostResult::Accepted;
        }
        let kind = match self.is_whole {
            true => FailureKind::of_status(self.status, took),
            false => FailureKind::Unanswered,
        };
        let asked = self.retry_after.filter(|_| matches!(self.status, 429 | 503));
        PostResult::Failed(Failure {
            reply: Some(self.summary()),
            hold: asked.map(EndpointHold::Asked),
            ..Failure::new(kind, format!("HTTP {}", self.status))
        })
    }

    /// A query may hold a secret, and an error page may quote somebody's number.
    fn summary(&self) -> Text {
        let mut summary = format!("HTTP {}", self.status);
        if let Some(location) = self.location.as_ref().and_then(|it| it.split('?').next()) {
            summary += &format!(", Location: {location:.150}");
        }
        let body = String::from_utf8_lossy(&self.start_of_body);
        let body = Vec::from_iter(body.split_whitespace()).join(" ");
        if !body.is_empty() {
            summary += &format!(": {}", Text::without_numbers(&body));
        }
        Text::new(summary)
    }
}
