//! `[database]`

use std::path::PathBuf;

use secrecy::{ExposeSecret, SecretString};
use serde::Deserialize;
use sqlx::postgres::PgConnectOptions;

use super::{
    database_url::{self, Address},
    error::{SettingsError, refuse},
    values::{Secret, secret},
};

#[derive(Clone)]
pub struct Database {
    pub connection: PgConnectOptions,
    /// What in the URL is not used as it is written.
    pub advice: Option<String>,
    pub migrate: bool,
    url: SecretString,
    url_file: Option<PathBuf>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Section {
    url: Option<Secret>,
    url_file: Option<PathBuf>,
    migrate: Option<bool>,
}

impl Section {
    pub(super) fn resolve(self, database_url: Option<&str>) -> Result<Database, SettingsError> {
        let ours = secret("database.url", self.url, self.url_file.clone())?;
        let (key, url) = match (ours, database_url) {
            (Some(url), _) => ("database.url", url),
            (None, Some(url)) => ("DATABASE_URL", url.into()),
            (None, None) => refuse!(
                "database.url is missing; set it, or DATABASE_URL (`singapay-reconciler init` \
                 prints a starter file)"
            ),
        };
        let Address { connection, advice } = database_url::parse(key, url.expose_secret())?;
        let migrate = self.migrate.unwrap_or(true);
        Ok(Database { connection, advice, migrate, url, url_file: self.url_file })
    }
}

impl Database {
    pub fn has_url_of(&self, other: &Self) -> bool {
        self.url.expose_secret() == other.url.expose_secret()
    }

    /// Reads `url_file` again, and returns whether the URL has changed. Any password file and
    /// certificates are then read again too. After an error it is as it was.
    pub fn reload(&mut self) -> Result<bool, SettingsError> {
        let url = secret("database.url", None, self.url_file.clone())?;
        let url = url.unwrap_or_else(|| self.url.clone());
        Address { connection: self.connection, advice: self.advice } =
            database_url::parse("database.url", url.expose_secret())?;
        Ok(std::mem::replace(&mut self.url, url).expose_secret() != self.url.expose_secret())
    }
}
