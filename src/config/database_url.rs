//! Reads the database's URL. sqlx passes over a parameter that it does not know, and those that
//! other drivers spell differently are often the ones that ask for TLS.

use std::env;

use sqlx::{
    ConnectOptions,
    postgres::{PgConnectOptions, PgSslMode},
};
use url::Url;

use super::error::{SettingsError, refuse};
use crate::model::text::Text;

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

enum Parameter<'a> {
    /// One that sqlx knows, under this name.
    Known(&'a str),
    Mode(Security),
    /// Another way to ask for at least this.
    AsksFor(Security),
    Ignored,
    /// It asks for a protection that nothing here can give.
    Unsupported,
    BadValue,
    /// A second `?`, a `;` or an `&amp;` hides a demand for TLS inside it.
    RunTogether,
}

const KNOWN: [&str; 9] = [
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

const OTHER_DATABASES: [&str; 7] =
    ["mysql", "mariadb", "sqlite", "sqlserver", "mssql", "mongodb", "oracle"];

/// libpq's variables, and the parameter that each stands in for.
const VARIABLES: [(&str, &str); 10] = [
    ("PGSSLMODE", "sslmode"),
    ("PGSSLROOTCERT", "sslrootcert"),
    ("PGREQUIRESSL", "requiressl"),
    ("PGCHANNELBINDING", "channel_binding"),
    ("PGGSSENCMODE", "gssencmode"),
    ("PGSSLCRL", "sslcrl"),
    ("PGSSLCRLDIR", "sslcrldir"),
    ("PGREQUIREAUTH", "require_auth"),
    ("PGREQUIREPEER", "requirepeer"),
    ("PGSSLMINPROTOCOLVERSION", "ssl_min_protocol_version"),
];

pub fn parse(key: &str, url: &str) -> Result<Address, SettingsError> {
    let malformed = || {
        SettingsError(format!(
            "{key} is not a URL like postgres://user:password@host:5432/database?sslmode=require; \
             percent-encode special characters in the password"
        ))
    };
    let scheme = url.trim().trim_start_matches("jdbc:").to_lowercase();
    if OTHER_DATABASES.iter().any(|other| scheme.starts_with(other)) {
        refuse!(
            "{key} is for another kind of database, and only Postgres is served; the tables that \
             it reads must be there"
        );
    }
    let mut url = Url::parse(url.trim())
        .ok()
        .filter(|url| matches!(url.scheme(), "postgres" | "postgresql"))
        // A bare `#`, `/` or `?` in a password turns the rest of it into a host's name.
        .filter(|url| url.fragment().is_none() && !url.path().contains('@'))
        .filter(|url| url.query_pairs().all(|(name, _)| !name.contains('@')))
        .ok_or_else(malformed)?;

    let parameters = parameters(&url);
    // With a bare `&` in it, the rest of a password reads as a parameter.
    let has_password = parameters.iter().any(|(name, _)| name == "password");
    let (mut kept, mut mode, mut least, mut notes) = (Vec::new(), None, None, Vec::new());
    for (name, value) in &parameters {
        let shown = Text::new(name);
        match read(name, value) {
            Parameter::Known(known) => kept.push((known, value)),
            Parameter::Mode(asked) => {
                mode = mode.max(Some(asked));
                if name != "sslmode" || *value != asked.to_string() {
                    notes.push(format!("{shown} is taken as sslmode={asked}"));
                }
            }
            Parameter::AsksFor(asked) => {
                least = least.max(Some(asked));
                notes.push(format!("{shown} is taken as sslmode={asked}"));
            }
            Parameter::Ignored if has_password => notes.push("a parameter is ignored".into()),
            Parameter::Ignored => notes.push(format!("{shown} is ignored")),
            Parameter::Unsupported => refuse!(
                "{key}: {shown} is not supported, and to ignore it would be less safe than you \
                 asked for; remove it, and use sslmode=verify-full"
            ),
            Parameter::BadValue => refuse!(
                "{key}: {shown} has a value that is not known; write sslmode=disable, prefer, \
                 require, verify-ca or verify-full"
            ),
            Parameter::RunTogether => {
                refuse!(
                    "{key}: a parameter about TLS has run into another; put a plain & before it"
                )
            }
        }
    }

    url.query_pairs_mut().clear().extend_pairs(&kept);
    let mut connection = PgConnectOptions::from_url(&url).map_err(|_| malformed())?;
    if parameters.iter().any(|(name, value)| name == "sslrootcert" && value == "system") {
        connection = connection.ssl_root_cert_from_pem(Vec::new());
    }
    // As in psql, there is no TLS on a Unix socket.
    let least = least.filter(|_| connection.get_socket().is_none());
    let security = mode.unwrap_or(Security::Prefer).max(least.unwrap_or(Security::Disable));
    if security < Security::VerifyCa && kept.iter().any(|(name, _)| *name == "sslrootcert") {
        notes.push("sslrootcert is not used unless sslmode is verify-ca or verify-full".into());
    }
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
        // sqlx reads this one itself, and takes a whole certificate in it too.
        let value = value.filter(|value| name != "sslrootcert" || value == "system");
        all.extend(value.map(|value| (name.to_owned(), value)));
    }
    all
}

fn folded(word: &str) -> String {
    word.chars().filter(char::is_ascii_alphanumeric).collect::<String>().to_lowercase()
}

fn read<'a>(written: &'a str, value: &str) -> Parameter<'a> {
    let whole = format!("{written}={value}").to_lowercase();
    let mut hidden = whole.split(['?', ';']).skip(1);
    if written != "password" && hidden.any(|it| it.starts_with("ssl") || it.starts_with("channel"))
    {
        return Parameter::RunTogether;
    }
    let (name, value) = (folded(written), folded(value));
    let is_off = ["", "0", "false", "no", "off", "disable", "disabled"].contains(&value.as_str());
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
        | ("sslcrl" | "sslcrldir" | "requireauth" | "requirepeer", _)
            if !is_off =>
        {
            Parameter::Unsupported
        }
        ("sslrootcert" | "sslca", _) => Parameter::Known("sslrootcert"),
        ("sslcert", _) => Parameter::Known("sslcert"),
        ("sslkey", _) => Parameter::Known("sslkey"),
        _ if KNOWN.contains(&written) || written.starts_with("options[") => {
            Parameter::Known(written)
        }
        _ => Parameter::Ignored,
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
            ("sslmode=allow", "Disable", true),
            ("sslmode=prefer&ssl=&sslcrl=&channel_binding=", "Prefer", true),
            ("sslmode=prefer&host=/run/postgresql&ssl=true", "Prefer", true),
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
        for query in [
            "sslmode=requir",
            "sslcrl=/revoked.pem",
            "gssencmode=require",
            "schema=public?sslmode=require",
            "a=1&amp;sslmode=require",
        ] {
            assert!(with(query).is_err(), "{query}");
        }
    }

    #[test]
    fn the_advice_names_parameters_and_never_their_values() {
        let advice = with("sslmode=prefer&sslpassword=hunter2&schema=public").unwrap().advice;
        let right =
            "url: sslpassword is ignored; schema is ignored. It connects with sslmode=prefer";
        assert_eq!(advice.unwrap(), right);
        assert!(!with("password=hun&ter2").unwrap().advice.unwrap().contains("ter2"));
    }
}
