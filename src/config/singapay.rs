//! `[singapay]`

use std::{path::PathBuf, time::Duration};

use secrecy::{ExposeSecret, SecretString};
use serde::Deserialize;
use url::Url;

use super::{
    error::{SettingsError, refuse},
    values::{List, Parsed, Secret, Span, private_url, required, secret, web_url, words},
};
use crate::model::{pause::Accounts, rate::Rate, transaction::AccountId};

#[derive(Clone)]
pub struct Singapay {
    pub base_url: Url,
    pub proxy: Option<Url>,
    pub token_version: TokenVersion,
    /// The merchant-wide credential first. Every account belongs to exactly one.
    pub credentials: Vec<Credential>,
    pub timeout: Duration,
    pub max_in_flight: usize,
}

#[derive(Clone)]
pub struct Credential {
    /// Where it stands in the settings, for messages.
    pub name: String,
    pub accounts: Accounts,
    pub client_id: SecretString,
    pub client_secret: SecretString,
    pub api_key: SecretString,
}

impl PartialEq for Credential {
    fn eq(&self, other: &Self) -> bool {
        let same =
            |of: fn(&Self) -> &SecretString| of(self).expose_secret() == of(other).expose_secret();
        self.accounts == other.accounts
            && same(|it| &it.client_id)
            && same(|it| &it.client_secret)
            && same(|it| &it.api_key)
    }
}

words! {
    pub enum TokenVersion { #[default] Signed = "1.1", Basic = "1.0" }
    enum Environment { #[default] Sandbox = "sandbox", Production = "production" }
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(super) struct Section {
    environment: Option<Parsed<Environment>>,
    base_url: Option<String>,
    allow_http: bool,
    client_id: Option<Secret>,
    client_id_file: Option<PathBuf>,
    client_secret: Option<Secret>,
    client_secret_file: Option<PathBuf>,
    api_key: Option<Secret>,
    api_key_file: Option<PathBuf>,
    pub account_id: String,
    token_version: Parsed<TokenVersion>,
    pub rate_limit: Parsed<Rate>,
    timeout: Option<Parsed<Span>>,
    max_in_flight: Option<Parsed<usize>>,
    proxy: Option<Secret>,
    proxy_file: Option<PathBuf>,
    credentials: Vec<CredentialSection>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct CredentialSection {
    accounts: List<String>,
    client_id: Option<Secret>,
    client_id_file: Option<PathBuf>,
    client_secret: Option<Secret>,
    client_secret_file: Option<PathBuf>,
    api_key: Option<Secret>,
    api_key_file: Option<PathBuf>,
}

impl Section {
    pub(super) fn resolve(self) -> Result<Singapay, SettingsError> {
        let base_url = match (self.environment, &self.base_url) {
            (None, Some(url)) => url,
            (Some(Parsed(Environment::Sandbox)), None) => "https://sandbox-payment-b2b.singapay.id",
            (Some(Parsed(Environment::Production)), None) => "https://payment-b2b.singapay.id",
            (Some(_), Some(_)) => {
                refuse!("singapay.environment and singapay.base_url are both set; keep one")
            }
            (None, None) => refuse!(
                r#"singapay.environment is missing; set it to "sandbox" or "production", or set singapay.base_url"#
            ),
        };
        let base_url = private_url("singapay", "base_url", base_url, self.allow_http)?;
        if base_url.query().is_some()
            || base_url.fragment().is_some()
            || base_url.authority().contains('@')
        {
            refuse!("singapay.base_url must not have a query, a fragment or a user name");
        }
        let timeout = self.timeout.map_or(Duration::from_secs(15), |timeout| timeout.0.0);
        if !(Duration::from_millis(100)..=Duration::from_secs(300)).contains(&timeout) {
            refuse!("singapay.timeout must be between 100ms and 5m");
        }
        let max_in_flight = self.max_in_flight.map_or(16, |most| most.0);
        if !(1..=1024).contains(&max_in_flight) {
            refuse!("singapay.max_in_flight must be between 1 and 1024");
        }
        let proxy = secret("singapay.proxy", self.proxy, self.proxy_file)?;

        let mut listed = Vec::new();
        let mut credentials = Vec::new();
        for (index, section) in self.credentials.into_iter().enumerate() {
            let name = format!("singapay.credentials[{index}]");
            let accounts: Vec<_> =
                section.accounts.0.iter().map(|account| AccountId(account.trim().into())).collect();
            if accounts.is_empty() {
                refuse!("{name}.accounts is empty");
            }
            if let Some(twice) = accounts.iter().find(|account| listed.contains(*account)) {
                refuse!("{name}.accounts lists {twice}, which has credentials already");
            }
            listed.extend_from_slice(&accounts);
            credentials.push(section.resolve(name, Accounts::Only(accounts))?);
        }
        let merchant_wide = CredentialSection {
            accounts: List(Vec::new()),
            client_id: self.client_id,
            client_id_file: self.client_id_file,
            client_secret: self.client_secret,
            client_secret_file: self.client_secret_file,
            api_key: self.api_key,
            api_key_file: self.api_key_file,
        };
        credentials.insert(0, merchant_wide.resolve("singapay".into(), Accounts::AllBut(listed))?);

        Ok(Singapay {
            base_url,
            proxy: proxy
                .map(|proxy| web_url("singapay.proxy", proxy.expose_secret()))
                .transpose()?,
            token_version: self.token_version.0,
            credentials,
            timeout,
            max_in_flight,
        })
    }
}

impl CredentialSection {
    fn resolve(self, name: String, accounts: Accounts) -> Result<Credential, SettingsError> {
        let read = |key: &str, inline, file| {
            let key = format!("{name}.{key}");
            let value = required(&key, secret(&key, inline, file)?)?;
            if !value.expose_secret().is_ascii() {
                refuse!(
                    "{key} has a character outside ASCII; copy it again from Singapay's dashboard"
                );
            }
            Ok::<_, SettingsError>(value)
        };
        Ok(Credential {
            client_id: read("client_id", self.client_id, self.client_id_file)?,
            client_secret: read("client_secret", self.client_secret, self.client_secret_file)?,
            api_key: read("api_key", self.api_key, self.api_key_file)?,
            name,
            accounts,
        })
    }
}
