//! The two ways to ask for an access token, and the reply to both.

use std::time::Duration;

use reqwest::{RequestBuilder, header};
use ring::hmac;
use secrecy::{ExposeSecret, SecretString};

use super::{
    envelope::{self, Fault},
    reply::Reply,
};
use crate::{
    config::{Credential, TokenVersion},
    model::{JAKARTA, Time, description::Absence, text::Text},
};

/// For a reply that does not say. A 401 corrects a wrong guess.
const ASSUMED_LIFETIME: Duration = Duration::from_secs(15 * 60);
const LONGEST_LIFETIME: Duration = Duration::from_secs(7 * 24 * 3600);

#[derive(Debug)]
pub struct Token {
    pub(super) value: SecretString,
    pub lifetime: Duration,
}

pub(super) fn request(
    http: &reqwest::Client,
    base_url: &str,
    version: TokenVersion,
    credential: &Credential,
    now: Time,
) -> RequestBuilder {
    let client_id = credential.client_id.expose_secret();
    let client_secret = credential.client_secret.expose_secret();
    let request = match version {
        TokenVersion::Signed => http
            .post(format!("{base_url}/api/v1.1/access-token/b2b"))
            .header("X-CLIENT-ID", client_id)
            .header("X-Signature", signature(client_id, client_secret, now)),
        TokenVersion::Basic => http
            .post(format!("{base_url}/api/v1.0/access-token/b2b"))
            .basic_auth(client_id, Some(client_secret)),
    };
    request
        .header(header::CONTENT_TYPE, "application/json")
        .body(r#"{"grant_type":"client_credentials"}"#)
}

/// Signed with Jakarta's date: UTC's is refused for seven hours of every day.
pub(super) fn signature(client_id: &str, client_secret: &str, now: Time) -> String {
    let day = now.with_timezone(&JAKARTA).format("%Y%m%d");
    let key = hmac::Key::new(hmac::HMAC_SHA512, client_secret.as_bytes());
    hex::encode(hmac::sign(&key, format!("{client_id}_{client_secret}_{day}").as_bytes()))
}

pub fn read_token(reply: &Reply) -> Result<Token, Fault> {
    let data = envelope::open(reply, Absence::Code)?.object("data").unwrap_or_default();
    let value = data
        .text("access_token")
        .filter(|token| token.bytes().all(|b| b.is_ascii_graphic()))
        .ok_or_else(|| Fault::Unavailable(Text::new("the reply holds no usable access_token")))?;
    let lifetime = data
        .count(&["expires_in"])
        .filter(|seconds| *seconds > 0)
        .map_or(ASSUMED_LIFETIME, Duration::from_secs);
    Ok(Token { value: value.into_owned().into(), lifetime: lifetime.min(LONGEST_LIFETIME) })
}
