//! `[callback]`

use std::path::PathBuf;

use base64::{Engine, engine::general_purpose::STANDARD_NO_PAD};
use secrecy::{ExposeSecret, SecretSlice, SecretString};
use serde::Deserialize;
use url::Url;

use super::{
    error::{SettingsError, refuse},
    values::{Secret, private_url, required, secret},
};

#[derive(Clone)]
pub struct Callback {
    pub url: Url,
    /// Each signs every event. The second is the one that is being retired.
    pub secrets: Vec<SecretSlice<u8>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Section {
    url: Option<Secret>,
    url_file: Option<PathBuf>,
    secret: Option<Secret>,
    secret_file: Option<PathBuf>,
    previous_secret: Option<Secret>,
    previous_secret_file: Option<PathBuf>,
    #[serde(default)]
    allow_http: bool,
}

impl Section {
    pub(super) fn resolve(self) -> Result<Callback, SettingsError> {
        let url = required("callback.url", secret("callback.url", self.url, self.url_file)?)?;
        let present =
            required("callback.secret", secret("callback.secret", self.secret, self.secret_file)?)?;
        let mut secrets = vec![decoded("callback.secret", &present)?];
        if let Some(previous) =
            secret("callback.previous_secret", self.previous_secret, self.previous_secret_file)?
        {
            secrets.push(decoded("callback.previous_secret", &previous)?);
        }
        Ok(Callback {
            url: private_url("callback", "url", url.expose_secret(), self.allow_http)?,
            secrets,
        })
    }
}

impl PartialEq for Callback {
    fn eq(&self, other: &Self) -> bool {
        self.url == other.url
            && (self.secrets.iter().map(ExposeSecret::expose_secret))
                .eq(other.secrets.iter().map(ExposeSecret::expose_secret))
    }
}

fn decoded(key: &str, secret: &SecretString) -> Result<SecretSlice<u8>, SettingsError> {
    let encoded = secret.expose_secret().trim_start_matches("whsec_").trim_end_matches('=');
    match STANDARD_NO_PAD.decode(encoded) {
        Ok(bytes) if bytes.len() >= 16 => Ok(bytes.into()),
        _ => refuse!(
            "{key} must be whsec_ and then at least 16 bytes in base64; make one with: echo \
             whsec_$(openssl rand -base64 32)"
        ),
    }
}
