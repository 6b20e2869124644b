//! `[source.webhook]`

use std::{fmt, time::Duration};

use serde::Deserialize;
use url::{Position, Url};

use super::{
    error::{SettingsError, refuse},
    values::{Parsed, Span, private_url, web_url},
};
use crate::model::{description::WebhookShape, webhook::Limits};

const SECTION: &str = "source.webhook";
/// Singapay repeats a refused delivery for about eight minutes.
const AFTER: Duration = Duration::from_secs(10 * 60);
/// Singapay itself repeats a 500 or a time-out once.
const MAX_TRIES: u32 = 2;
const MAX_AGE: Duration = Duration::from_secs(7 * 24 * 3600);

#[derive(Clone, Deserialize)]
#[serde(try_from = "Section")]
pub struct Webhook {
    money_in: Handler,
    money_out: Handler,
    pub after: Duration,
    pub limits: Limits,
}

#[derive(Clone)]
pub struct Handler {
    /// As Singapay knows it.
    pub public: Url,
    /// The same path and query, where the daemon connects.
    pub address: Url,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Section {
    url: String,
    payout_url: Option<String>,
    send_to: Option<String>,
    #[serde(default)]
    allow_http: bool,
    after: Option<Parsed<Span>>,
    max_tries: Option<u32>,
    max_age: Option<Parsed<Span>>,
}

impl TryFrom<Section> for Webhook {
    type Error = SettingsError;

    fn try_from(section: Section) -> Result<Self, SettingsError> {
        let money_in = section.handler("url", &section.url)?;
        let payouts = section.payout_url.as_ref().map(|url| section.handler("payout_url", url));
        let after = section.after.map_or(AFTER, |after| after.0.0);
        let limits = Limits {
            max_tries: section.max_tries.unwrap_or(MAX_TRIES),
            max_age: section.max_age.map_or(MAX_AGE, |max_age| max_age.0.0),
        };
        if limits.max_tries == 0 {
            refuse!(
                r#"{SECTION}.max_tries must be 1 or more; to send nothing, use action = "none""#
            );
        }
        if section.max_age.is_some() && limits.max_age <= after {
            refuse!("{SECTION}.max_age must be longer than {SECTION}.after, or nothing is sent");
        }
        Ok(Self {
            money_out: payouts.transpose()?.unwrap_or_else(|| money_in.clone()),
            money_in,
            after,
            limits,
        })
    }
}

impl Webhook {
    /// For money in, and for money out.
    pub fn handlers(&self) -> [&Handler; 2] {
        [&self.money_in, &self.money_out]
    }

    pub fn handler(&self, shape: WebhookShape) -> &Handler {
        match shape {
            WebhookShape::MoneyIn(_) => &self.money_in,
            WebhookShape::MoneyOut(_) => &self.money_out,
        }
    }
}

impl Section {
    fn handler(&self, key: &str, url: &str) -> Result<Handler, SettingsError> {
        let public = web_url(&format!("{SECTION}.{key}"), url)?;
        if public.fragment().is_some() || public.authority().contains('@') {
            refuse!("{SECTION}.{key} must not have a fragment or a user name");
        }
        let Some(send_to) = &self.send_to else {
            return Ok(Handler {
                address: private_url(SECTION, key, url, self.allow_http)?,
                public,
            });
        };
        let mut address = private_url(SECTION, "send_to", send_to, self.allow_http)?;
        if &address[Position::BeforePath..] != "/" || address.authority().contains('@') {
            refuse!(
                "{SECTION}.send_to must be only a scheme, a host and a port; the path is {key}'s"
            );
        }
        address.set_path(public.path());
        address.set_query(public.query());
        Ok(Handler { public, address })
    }
}

impl Handler {
    /// What Singapay signs of the URL.
    pub fn path_and_query(&self) -> &str {
        &self.public[Position::BeforePath..]
    }
}

/// Without its query, which may hold a secret.
impl fmt::Display for Handler {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.address[..Position::AfterPath])
    }
}
