//! Sends one request and brings back its whole reply, within one deadline.

use std::{
    error::Error,
    time::{Duration, SystemTime},
};

use anyhow::Context;
use reqwest::{
    ClientBuilder, RequestBuilder,
    header::{self, HeaderMap},
    redirect,
};
use secrecy::ExposeSecret;
use url::Url;

use super::{
    envelope::Fault,
    reply::Reply,
    request::Request,
    token::{self, Token},
};
use crate::{
    config::{Credential, Singapay, TokenVersion},
    model::{Time, text::Text},
};

const LARGEST_REPLY: usize = 4 << 20;

pub struct Client {
    http: reqwest::Client,
    /// Without a closing slash.
    base_url: String,
    token_version: TokenVersion,
    timeout: Duration,
}

/// A client for `url` that follows no redirect and takes no proxy from the environment.
pub fn http_client_builder(url: &Url, proxy: Option<&Url>) -> reqwest::Result<ClientBuilder> {
    // Fails only when it is installed already.
    #[allow(
        deprecated,
        reason = "ring has no post-quantum key exchange, but builds with a C compiler alone"
    )]
    let _ = rustls::crypto::ring::default_provider().install_default();
    let mut builder = reqwest::Client::builder()
        .user_agent(concat!("singapay-reconciler/", env!("CARGO_PKG_VERSION")))
        .redirect(redirect::Policy::none())
        .retry(reqwest::retry::never())
        .no_proxy();
    if let Some(proxy) = proxy {
        builder = builder.proxy(reqwest::Proxy::all(proxy.clone())?);
    }
    if [Some(url), proxy].iter().flatten().all(|url| url.scheme() == "http") {
        // Plain HTTP should work on a machine that has no CA certificates.
        builder = builder.tls_certs_only([]);
    }
    Ok(builder)
}

/// The root cause alone: the outer errors repeat the URL, which may hold a secret.
pub fn transport_error(error: reqwest::Error) -> Text {
    let error = error.without_url();
    let root = std::iter::successors(Some(&error as &dyn Error), |error| (*error).source()).last();
    Text::new(root.map(ToString::to_string).unwrap_or_default())
}

impl Client {
    pub fn new(settings: &Singapay) -> anyhow::Result<Self> {
        Ok(Self {
            http: http_client_builder(&settings.base_url, settings.proxy.as_ref())
                .and_then(ClientBuilder::build)
                .context("cannot set up HTTPS for Singapay; are CA certificates installed?")?,
            base_url: settings.base_url.as_str().trim_end_matches('/').to_owned(),
            token_version: settings.token_version,
            timeout: settings.timeout,
        })
    }

    pub async fn ask_for_token(&self, credential: &Credential, now: Time) -> Result<Reply, Fault> {
        let request =
            token::request(&self.http, &self.base_url, self.token_version, credential, now);
        self.send(request, credential).await
    }

    pub async fn ask(
        &self,
        request: &Request,
        credential: &Credential,
        token: &Token,
    ) -> Result<Reply, Fault> {
        let url = format!("{}{}", self.base_url, request.path);
        let builder = match &request.body {
            Some(body) => self.http.post(url).json(body),
            None => self.http.get(url),
        };
        self.send(builder.bearer_auth(token.value.expose_secret()), credential).await
    }

    async fn send(&self, request: RequestBuilder, credential: &Credential) -> Result<Reply, Fault> {
        let request = request
            .header("X-PARTNER-ID", credential.api_key.expose_secret())
            .header(header::ACCEPT, "application/json");
        tokio::select! {
            // The deadline comes first, so that a process woken from a freeze gives up rather
            // than goes on to send.
            biased;
            () = tokio::time::sleep(self.timeout) => {
                let timeout = humantime::format_duration(self.timeout);
                Err(Fault::Unavailable(Text::new(format!("no whole reply within {timeout}"))))
            }
            reply = receive(request) => reply.map_err(|error| match error.is_connect() {
                true => Fault::Unreachable(transport_error(error)),
                false => Fault::Unavailable(transport_error(error)),
            }),
        }
    }
}

async fn receive(request: RequestBuilder) -> reqwest::Result<Reply> {
    let mut response = request.send().await?;
    let mut reply = Reply {
        status: response.status(),
        retry_after: wait_asked_for(response.headers()),
        date: date(response.headers()).map(Time::from),
        ..Reply::default()
    };
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await? {
        if body.len() + chunk.len() > LARGEST_REPLY {
            reply.too_large = true;
            return Ok(reply);
        }
        body.extend_from_slice(&chunk);
    }
    reply.body = String::from_utf8(body)
        .unwrap_or_else(|broken| String::from_utf8_lossy(broken.as_bytes()).into_owned());
    Ok(reply)
}

fn date(headers: &HeaderMap) -> Option<SystemTime> {
    httpdate::parse_http_date(headers.get(header::DATE)?.to_str().ok()?).ok()
}

/// By `Retry-After`.
pub fn wait_asked_for(headers: &HeaderMap) -> Option<Duration> {
    let value = headers.get(header::RETRY_AFTER)?.to_str().ok()?;
    retry_after(value, date(headers).unwrap_or_else(SystemTime::now))
}

/// Seconds, or a date by the sender's clock.
pub(super) fn retry_after(value: &str, now: SystemTime) -> Option<Duration> {
    let value = value.trim();
    if !value.is_empty() && value.bytes().all(|b| b.is_ascii_digit()) {
        return Some(Duration::from_secs(value.parse().unwrap_or(u64::MAX)));
    }
    httpdate::parse_http_date(value).ok()?.duration_since(now).ok()
}
