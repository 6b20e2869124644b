//! `[callback]`

use std::path::PathBuf;

use base64::{Engine, engine::general_purpose::STANDARD_NO_PAD};
use ring::hmac;
use secrecy::ExposeSecret;
use serde::Deserialize;
use url::Url;

use super::{
    error::{SettingsError, refuse},
    values::{Secret, private_url, required, secret},
};

#[derive(Clone)]
pub struct Callback {
    pub url: Url,
    pub key: hmac::Key,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Section {
    url: Option<Secret>,
    url_file: Option<PathBuf>,
    secret: Option<Secret>,
    secret_file: Option<PathBuf>,
    #[serde(default)]
    allow_http: bool,
}

impl Section {
    pub(super) fn resolve(self) -> Result<Callback, SettingsError> {
        let url = required("callback.url", secret("callback.url", self.url, self.url_file)?)?;
        let secret =
            required("callback.secret", secret("callback.secret", self.secret, self.secret_file)?)?;
        let encoded = secret.expose_secret().trim_start_matches("whsec_").trim_end_matches('=');
        let Some(key) = STANDARD_NO_PAD.decode(encoded).ok().filter(|key| key.len() >= 16) else {
            refuse!(
                "callback.secret must be whsec_ and then at least 16 bytes in base64; make one \
                 with: echo whsec_$(openssl rand -base64 32)"
            );
        };
        Ok(Callback {
            url: private_url("callback", "url", url.expose_secret(), self.allow_http)?,
            key: hmac::Key::new(hmac::HMAC_SHA256, &key),
        })
    }
}
