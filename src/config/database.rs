//! `[database]`

use std::path::PathBuf;

use secrecy::ExposeSecret;
use serde::Deserialize;
use sqlx::{ConnectOptions, postgres::PgConnectOptions};
use url::Url;

use super::{
    error::{SettingsError, refuse},
    values::{Secret, secret},
};

#[derive(Clone)]
pub struct Database {
    pub connection: PgConnectOptions,
    pub migrate: bool,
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
        let ours = secret("database.url", self.url, self.url_file)?;
        let (key, url) = match (&ours, database_url) {
            (Some(url), _) => ("database.url", url.expose_secret()),
            (None, Some(url)) => ("DATABASE_URL", url),
            (None, None) => refuse!(
                "database.url is missing; set it, or DATABASE_URL (`singapay-reconciler init` \
                 prints a starter file)"
            ),
        };
        let url = Url::parse(url.trim())
            .ok()
            .filter(|url| matches!(url.scheme(), "postgres" | "postgresql"))
            // A bare `#`, `/` or `?` in a password turns the rest of it into a host's name.
            .filter(|url| url.fragment().is_none() && !url.path().contains('@'))
            .filter(|url| url.query_pairs().all(|(name, _)| !name.contains('@')));
        let Some(Ok(connection)) = url.map(|url| PgConnectOptions::from_url(&url)) else {
            refuse!(
                "{key} is not a URL like \
                 postgres://user:password@host:5432/database?sslmode=require; percent-encode \
                 special characters in the password"
            );
        };
        Ok(Database { connection, migrate: self.migrate.unwrap_or(true) })
    }
}
