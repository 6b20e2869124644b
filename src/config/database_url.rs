//! Reads the database's URL. sqlx passes over a parameter that it does not know, and those that
//! other drivers spell differently are often the ones that ask for TLS.

use std::env;

use sqlx::{
    ConnectOptions,
    postgres::{PgConnectOptions, PgSslMode},
};
use url::Url;

use super::error::{SettingsError, refuse};
use crate::domain::text::Text;

pub struct Address {
    pub connection: PgConnectOptions,
    pub advice: Option<String>,
}

/// Weakest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, strum::Display)]
#[strum(serialize_all = "kebab-case")]
enum Security {
    Disable,
    Prefer,
    Require,
    VerifyCa,
    VerifyFull,
}

enum Parameter {
    /// One that sqlx knows, under this name.
    Known(&'static str),
    Mode(Security),
    /// Another way to ask for at least this.
    AsksFor(Security),
    Ignored,
    /// It asks for a protection that nothing here can give.
    Unsupported,
    BadValue,
}

const KNOWN: [&str; 12] = [
    "sslrootcert",
    "sslcert",
    "sslkey",
    "statement-cache-capacity",
    "host",
    "hostaddr",
    "port",
    "dbname",
    "user",
    "password",
    "application_name",
    "options",
];

/// libpq's variables, and the parameter that each stands in for.
const VARIABLES: [(&str, &str); 4] = [
    ("PGSSLMODE", "sslmode"),
    ("PGREQUIRESSL", "requiressl"),
    ("PGCHANNELBINDING", "channel_binding"),
    ("PGGSSENCMODE", "gssencmode"),
];

pub fn parse(key: &str, url: &str) -> Result<Address, SettingsError> {
    let malformed = || {
        SettingsError(format!(
            "{key} is not a URL like postgres://user:password@host:5432/database?sslmode=require; \
             percent-encode special characters in the password"
        ))
    };
    let mut url = Url::parse(url.trim())
        .ok()
        .filter(|url| matches!(url.scheme(), "postgres" | "postgresql"))
        // A bare `#`, `/` or `?` in a password turns the rest of it into a host's name.
        .filter(|url| url.fragment().is_none() && !url.path().contains('@'))
        .filter(|url| url.query_pairs().all(|(name, _)| !name.contains('@')))
        .ok_or_else(malformed)?;

    let (mut kept, mut mode, mut least, mut notes) = (Vec::new(), None, None, Vec::new());
    for (name, value) in parameters(&url) {
        let shown = Text::new(&name);
        match read(&name, &value) {
            Parameter::Known(known) => kept.push((known.to_owned(), value)),
            Parameter::Mode(asked) if name == "sslmode" => mode = mode.max(Some(asked)),
            Parameter::Mode(asked) => {
                mode = mode.max(Some(asked));
                notes.push(format!("{shown} is taken as sslmode={asked}"));
            }
            Parameter::AsksFor(asked) => {
                least = least.max(Some(asked));
                notes.push(format!("{shown} is taken as sslmode={asked}"));
            }
            Parameter::Ignored if name.starts_with("options[") => kept.push((name, value)),
            Parameter::Ignored => notes.push(format!("{shown} is ignored")),
            Parameter::Unsupported => refuse!(
                "{key}: {shown} is not supported, and to ignore it would be less safe than you \
                 asked for; remove it, and use sslmode=verify-full"
            ),
            Parameter::BadValue => refuse!(
                "{key}: {shown} has a value that is not known; write sslmode=disable, prefer, \
                 require, verify-ca or verify-full"
            ),
        }
    }
    let security = mode.unwrap_or(Security::Prefer).max(least.unwrap_or(Security::Disable));
    if security < Security::VerifyCa && kept.iter().any(|(name, _)| name == "sslrootcert") {
        notes.push("sslrootcert is not used unless sslmode is verify-ca or verify-full".into());
    }

    url.query_pairs_mut().clear().extend_pairs(kept);
    let connection = PgConnectOptions::from_url(&url).map_err(|_| malformed())?;
    let advice = (!notes.is_empty())
        .then(|| format!("{key}: {}. It connects with sslmode={security}", notes.join("; ")));
    Ok(Address { connection: connection.ssl_mode(security.into()), advice })
}

/// The URL's, and then those that only the environment gives.
fn parameters(url: &Url) -> Vec<(String, String)> {
    let mut all = Vec::from_iter(url.query_pairs().into_owned());
    for (variable, name) in VARIABLES {
        let is_given = all.iter().any(|(given, _)| folded(given) == folded(name));
        let value = env::var(variable).ok().filter(|value| !is_given && !value.is_empty());
        all.extend(value.map(|value| (name.to_owned(), value)));
    }
    all
}

fn folded(word: &str) -> String {
    word.chars().filter(char::is_ascii_alphanumeric).collect::<String>().to_lowercase()
}

fn read(name: &str, value: &str) -> Parameter {
    let (name, value) = (folded(name), folded(value));
    let is_off = ["0", "false", "no", "off", "disable", "disabled"].contains(&value.as_str());
    match (name.as_str(), value.as_str()) {
        ("sslmode", word) => security(word).map_or(Parameter::BadValue, Parameter::Mode),
        ("ssl" | "tls" | "usessl" | "requiressl" | "encrypt", _) if is_off => Parameter::Ignored,
        ("ssl" | "tls" | "usessl" | "requiressl" | "encrypt", word) => {
            Parameter::AsksFor(security(word).unwrap_or(Security::Require))
        }
        // sqlx has no channel binding. A verified certificate keeps out the same man in the middle.
        ("channelbinding", _) if !is_off && value != "prefer" => {
            Parameter::AsksFor(Security::VerifyFull)
        }
        ("sslaccept", "strict") | ("sslrootcert", "system") => {
            Parameter::AsksFor(Security::VerifyFull)
        }
        ("gssencmode", "require")
        | ("sslminprotocolversion", "tlsv13")
        | ("sslcrl" | "sslcrldir" | "requireauth" | "requirepeer", _) => Parameter::Unsupported,
        ("sslca", _) => Parameter::Known("sslrootcert"),
        (name, _) => (KNOWN.into_iter().find(|known| folded(known) == name))
            .map_or(Parameter::Ignored, Parameter::Known),
    }
}

fn security(word: &str) -> Option<Security> {
    match word {
        "disable" | "disabled" | "allow" => Some(Security::Disable),
        "prefer" | "preferred" => Some(Security::Prefer),
        "require" | "required" | "noverify" => Some(Security::Require),
        "verifyca" => Some(Security::VerifyCa),
        "verifyfull" | "verifyidentity" => Some(Security::VerifyFull),
        _ => None,
    }
}

impl From<Security> for PgSslMode {
    fn from(security: Security) -> Self {
        match security {
            Security::Disable => Self::Disable,
            Security::Prefer => Self::Prefer,
            Security::Require => Self::Require,
            Security::VerifyCa => Self::VerifyCa,
            Security::VerifyFull => Self::VerifyFull,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with(query: &str) -> Result<Address, SettingsError> {
        parse("url", &format!("postgres://u:secret@db/shop?{query}"))
    }

    #[test]
    fn tls_is_never_weaker_than_any_parameter_asks() {
        for (query, mode, is_advised) in [
            ("sslmode=require&application_name=x&options[jit]=off", "Require", false),
            ("sslmode=disable", "Disable", false),
            ("ssl=true", "Require", true),
            ("sslmode=disable&ssl=1", "Require", true),
            ("sslmode=verify-full&ssl=true", "VerifyFull", true),
            ("sslMode=VERIFY_CA", "VerifyCa", true),
            ("sslmode=require&channel_binding=require", "VerifyFull", true),
            ("sslmode=require&channel_binding=prefer", "Require", true),
            ("sslmode=require&sslrootcert=system", "VerifyFull", true),
            ("sslmode=require&sslrootcert=/ca.pem", "Require", true),
        ] {
            let Address { connection, advice } = with(query).unwrap();
            let found = format!("{:?}", connection.get_ssl_mode());
            assert_eq!((found.as_str(), advice.is_some()), (mode, is_advised), "{query}");
        }
        for query in ["sslmode=requir", "sslcrl=/revoked.pem", "gssencmode=require"] {
            assert!(with(query).is_err(), "{query}");
        }
    }

    #[test]
    fn the_advice_names_parameters_and_never_their_values() {
        let advice = with("sslmode=prefer&sslpassword=hunter2&schema=public").unwrap().advice;
        let right =
            "url: sslpassword is ignored; schema is ignored. It connects with sslmode=prefer";
        assert_eq!(advice.unwrap(), right);
    }
}
