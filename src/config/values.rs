//! The kinds of value that settings have.

use std::{fmt, path::PathBuf, str::FromStr, time::Duration};

use secrecy::{ExposeSecret, SecretString};
use serde::{Deserialize, Deserializer, de};
use url::{Host, Url};

use super::{
    error::{SettingsError, refuse},
    load,
};

/// A value read through its `FromStr`.
#[derive(Clone, Copy, Debug, Default)]
pub struct Parsed<T>(pub T);

impl<'de, T: FromStr<Err: fmt::Display>> Deserialize<'de> for Parsed<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.trim().parse().map(Self).map_err(de::Error::custom)
    }
}

/// Enums of a few words, in any letter case, whose error lists the words.
macro_rules! words {
    ($($visibility:vis enum $name:ident {
        $($(#[$mark:meta])? $variant:ident = $word:literal),+
    })+) => {$(
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
        $visibility enum $name { $($(#[$mark])? $variant),+ }

        impl std::str::FromStr for $name {
            type Err = String;
            fn from_str(text: &str) -> Result<Self, String> {
                match text.to_lowercase().as_str() {
                    $($word => Ok(Self::$variant),)+
                    _ => Err(format!("must be one of {:?}", [$($word),+])),
                }
            }
        }
    )+};
}
pub(super) use words;

/// A length of time with its unit. Bounded, so that adding it to a date cannot overflow.
#[derive(Clone, Copy, Debug)]
pub struct Span(pub Duration);

impl FromStr for Span {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match humantime::parse_duration(text) {
            // To the parser `15M` is fifteen months.
            _ if text.contains('M') => Err(r#"write the unit in lower case, such as "15m""#),
            Ok(span) if span <= Duration::from_secs(20 * 366 * 24 * 3600) => Ok(Self(span)),
            Ok(_) => Err("must be 20 years or less"),
            Err(_) => Err(r#"must be a time with its unit, such as "10s", "15m", "24h" or "90d""#),
        }
    }
}

/// A name from the time zone database. An offset is refused: Postgres reads `UTC+7` as seven hours
/// west.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Zone(pub &'static str);

impl Zone {
    pub const UTC: Self = Self("UTC");
}

impl FromStr for Zone {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let mut names = chrono_tz::TZ_VARIANTS.iter().map(|zone| zone.name());
        names.find(|name| name.eq_ignore_ascii_case(text) && !name.contains('+')).map(Self).ok_or(
            "must be the name of a time zone, such as UTC, Asia/Jakarta (WIB), Asia/Makassar \
             (WITA) or Asia/Jayapura (WIT)",
        )
    }
}

/// A TOML array, or, as the environment must write it, items between commas.
#[derive(Clone, Debug)]
pub struct List<T>(pub Vec<T>);

impl<'de, T: de::DeserializeOwned> Deserialize<'de> for List<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let value = config::Value::deserialize(deserializer)?;
        let items = match value.kind {
            config::ValueKind::Array(items) => items,
            config::ValueKind::String(text) => text
                .split(',')
                .map(str::trim)
                .filter(|item| !item.is_empty())
                .map(Into::into)
                .collect(),
            _ => vec![value],
        };
        items
            .into_iter()
            .map(T::deserialize)
            .collect::<Result<_, _>>()
            .map(Self)
            .map_err(de::Error::custom)
    }
}

/// Text that must be quoted in the file, because a number would not keep its digits.
pub struct Secret(SecretString);

impl<'de> Deserialize<'de> for Secret {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match config::Value::deserialize(deserializer)?.kind {
            config::ValueKind::String(text) => Ok(Self(text.into())),
            _ => Err(de::Error::custom("must be text in quotes")),
        }
    }
}

/// The secret `key`, given directly or as `key_file`, without surrounding white space.
pub fn secret(
    key: &str,
    inline: Option<Secret>,
    file: Option<PathBuf>,
) -> Result<Option<SecretString>, SettingsError> {
    let value = match (inline, file) {
        (Some(_), Some(_)) => refuse!("{key} and {key}_file are both set; keep one"),
        (Some(Secret(value)), None) => value,
        (None, Some(path)) => load::read_text(&path)
            .map_err(|error| SettingsError(format!("{key}_file: {error}")))?
            .into(),
        (None, None) => return Ok(None),
    };
    match value.expose_secret().trim() {
        "" => refuse!("{key} is empty"),
        value if value.contains(char::is_control) => {
            refuse!("{key} has a line break or another control character in it")
        }
        value => Ok(Some(value.into())),
    }
}

pub fn required<T>(key: &str, value: Option<T>) -> Result<T, SettingsError> {
    let variable = key.replace(['.', '['], "__").replace(']', "").to_uppercase();
    value.ok_or_else(|| {
        SettingsError(format!(
            "{key} is missing; set it in the settings file or as RECONCILER_{variable}"
        ))
    })
}

pub fn web_url(key: &str, text: &str) -> Result<Url, SettingsError> {
    match Url::parse(text.trim()) {
        Ok(url) if matches!(url.scheme(), "http" | "https") => Ok(url),
        Ok(_) => refuse!("{key} must start with https:// or http://"),
        Err(error) => refuse!("{key} is not a URL that starts with https:// or http:// ({error})"),
    }
}

/// A URL to which secrets or payment data are sent.
pub fn private_url(
    section: &str,
    key: &str,
    text: &str,
    allow_http: bool,
) -> Result<Url, SettingsError> {
    let url = web_url(&format!("{section}.{key}"), text)?;
    let loopback = match url.host() {
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        host => host == Some(Host::Domain("localhost")),
    };
    if url.scheme() == "http" && !loopback && !allow_http {
        refuse!(
            "{section}.{key} is plain http to another machine; use https, or set \
             {section}.allow_http = true"
        );
    }
    Ok(url)
}
