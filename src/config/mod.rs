//! The settings: where they come from, and what makes them valid.

mod audit;
mod callback;
mod database;
mod database_url;
mod error;
mod load;
mod polling;
mod singapay;
mod source;
mod values;
mod webhook;

use std::{net::SocketAddr, path::Path, time::Duration};

use serde::Deserialize;

pub(crate) use self::error::refuse;
use self::values::{Parsed, Span};
pub use self::{
    audit::Audit,
    callback::Callback,
    database::Database,
    error::SettingsError,
    polling::Policies,
    singapay::{Credential, Singapay, TokenVersion},
    source::{Action, Source, Write},
    values::Zone,
    webhook::{Handler, Webhook},
};
use crate::model::{rate::Rate, transaction::AccountId};

/// The commented file that `init` prints.
pub const STARTER: &str = include_str!("../../config/reconciler.example.toml");

pub struct Settings {
    /// Which file was read, for messages.
    pub origin: String,
    pub database: Database,
    /// Only the commands that talk to Singapay need this, or its secrets, to be there.
    pub singapay: Result<Singapay, SettingsError>,
    /// These two are under `[singapay]` too, and can be read without its secrets.
    pub default_account: AccountId,
    pub rate_limit: Rate,
    pub callback: Result<Option<Callback>, SettingsError>,
    pub policies: Policies,
    pub sources: Vec<Source>,
    pub audit: Audit,
    pub log: Log,
    pub listen: Option<SocketAddr>,
    pub keep_finished: Option<Duration>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    #[serde(default)]
    database: database::Section,
    #[serde(default)]
    singapay: singapay::Section,
    #[serde(default)]
    polling: config::Map<String, config::Value>,
    #[serde(default)]
    source: Vec<Source>,
    #[serde(default)]
    log: Log,
    #[serde(default)]
    http: Http,
    callback: Option<callback::Section>,
    #[serde(default)]
    retention: Retention,
    #[serde(default)]
    audit: audit::Section,
}

#[derive(Clone, Copy, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Log {
    pub level: Parsed<LogLevel>,
    pub format: Parsed<LogFormat>,
}

values::words! {
    pub enum LogLevel {
        Error = "error", Warn = "warn", #[default] Info = "info", Debug = "debug", Trace = "trace"
    }
    pub enum LogFormat { #[default] Auto = "auto", Text = "text", Json = "json" }
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct Http {
    listen: Option<Parsed<SocketAddr>>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct Retention {
    keep: Option<Parsed<Span>>,
}

impl Settings {
    /// Reads `path`, or the first default file that exists, under the process's environment.
    pub fn load(path: Option<&Path>) -> Result<Self, SettingsError> {
        let (origin, text) = load::read_file(path)?;
        Self::parse(origin, &text, &load::environment()?)
    }

    pub fn parse(
        origin: String,
        text: &str,
        environment: &[(String, String)],
    ) -> Result<Self, SettingsError> {
        let mut file: File = load::merge(&origin, text, environment)?;
        source::validate(&file.source)?;
        let keep_finished = file.retention.keep.map(|keep| keep.0.0);
        if keep_finished.is_some_and(|keep| keep < Duration::from_secs(24 * 3600)) {
            refuse!("retention.keep is under a day; write a longer time, such as \"90d\"");
        }
        let database_url = environment
            .iter()
            .find(|(name, _)| name == "DATABASE_URL")
            .map(|(_, url)| url.as_str());
        let default_account = AccountId(file.singapay.account_id.trim().into());
        file.source.iter_mut().for_each(|it| it.default_account.clone_from(&default_account));
        let audit = file.audit.resolve()?;
        Ok(Self {
            policies: polling::resolve(file.polling)?,
            database: file.database.resolve(database_url)?,
            default_account,
            rate_limit: file.singapay.rate_limit.0.clone(),
            singapay: file.singapay.resolve(),
            callback: file.callback.map(callback::Section::resolve).transpose(),
            sources: file.source,
            log: file.log,
            listen: file.http.listen.map(|listen| listen.0),
            keep_finished: keep_finished.map(|keep| keep.max(audit.needs_rows_for())),
            audit,
            origin,
        })
    }
}

#[cfg(test)]
mod tests;
