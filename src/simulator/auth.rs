//! Checks signatures, tokens and headers.

use std::time::{Duration, Instant};

use axum::http::{HeaderMap, request::Parts};
use base64::{Engine, engine::general_purpose::STANDARD};
use chrono::TimeDelta;
use ring::hmac;
use serde_json::{Value, json};

use super::{
    routes::Route,
    scenario::Reply,
    world::{Issued, World},
};

fn header<'a>(headers: &'a HeaderMap, name: &str) -> &'a str {
    headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default()
}

pub fn refusal(http: u16, code: Option<&str>, message: &str) -> Box<Reply> {
    Box::new(Reply {
        http: Some(http),
        code: code.map(Into::into),
        message: Some(message.into()),
        ..Reply::default()
    })
}

/// The `data` of a token reply.
pub fn issue_token(world: &mut World, request: &Parts, body: &[u8]) -> Result<Value, Box<Reply>> {
    let header = |name| header(&request.headers, name);
    if serde_json::from_slice::<Value>(body)
        .ok()
        .is_none_or(|body| body["grant_type"] != "client_credentials")
    {
        return Err(refusal(422, None, "The grant type field is required."));
    }
    let jakarta_day = (world.now() + TimeDelta::hours(7)).format("%Y%m%d");
    let credential = world
        .credentials
        .iter()
        .filter(|credential| credential.api_key == header("x-partner-id"))
        .find(|credential| {
            let (id, secret) = (&credential.client_id, &credential.client_secret);
            if request.uri.path().contains("v1.0") {
                return header("authorization")
                    == format!("Basic {}", STANDARD.encode(format!("{id}:{secret}")));
            }
            let signature = hmac::sign(
                &hmac::Key::new(hmac::HMAC_SHA512, secret.as_bytes()),
                format!("{id}_{secret}_{jakarta_day}").as_bytes(),
            );
            header("x-client-id") == id && header("x-signature") == hex::encode(signature)
        });
    let client_id =
        credential.ok_or_else(|| refusal(401, None, "Invalid credentials"))?.client_id.clone();

    let (now, one_token) = (Instant::now(), world.gateway.one_token);
    world
        .tokens
        .retain(|_, issued| issued.expires > now && !(one_token && issued.client_id == client_id));
    let (token, seconds) = (
        format!("sim-token-{:032x}", fastrand::u128(..)),
        world.gateway.token_seconds.unwrap_or(3600).min(1 << 24),
    );
    world
        .tokens
        .insert(token.clone(), Issued { client_id, expires: now + Duration::from_secs(seconds) });
    Ok(json!({"access_token": token, "token_type": "Bearer", "expires_in": seconds.to_string()}))
}

pub fn authorize(world: &World, headers: &HeaderMap, route: &Route) -> Result<(), Box<Reply>> {
    let issued = header(headers, "authorization")
        .strip_prefix("Bearer ")
        .and_then(|token| world.tokens.get(token));
    let credential = issued
        .filter(|issued| issued.expires > Instant::now())
        .and_then(|issued| {
            world.credentials.iter().find(|credential| credential.client_id == issued.client_id)
        })
        .filter(|credential| credential.api_key == header(headers, "x-partner-id"))
        .ok_or_else(|| refusal(401, None, "Unauthorized"))?;
    let owner =
        world.credentials.iter().find(|credential| credential.accounts.contains(&route.account));
    if owner
        .map_or(!credential.accounts.is_empty(), |owner| owner.client_id != credential.client_id)
    {
        return Err(refusal(403, Some("SP403"), "This account has its own credentials"));
    }
    if !header(headers, "accept").contains("application/json") {
        return Err(refusal(406, None, "Accept must be application/json"));
    }
    Ok(())
}
