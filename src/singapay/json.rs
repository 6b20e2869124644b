//! Reads single fields out of a JSON reply and leaves the rest unparsed.
//!
//! Singapay repeats keys, sends 27-digit numbers and changes the type of fields that we do not
//! use. A derived struct or a `serde_json::Value` would reject or round those.

use std::{borrow::Cow, fmt};

use chrono::{DateTime, Datelike, NaiveDateTime};
use serde::de::{self, Deserialize, Deserializer};
use serde_json::value::RawValue;

use crate::model::{JAKARTA, Time, money::Amount};

#[derive(Clone, Copy)]
pub struct Json<'a>(&'a RawValue);

#[derive(Default)]
pub struct Object<'a>(Vec<(Lossy<'a>, &'a RawValue)>);

impl<'a> Object<'a> {
    pub fn parse(text: &'a str) -> Option<Self> {
        serde_json::from_str(text).ok()
    }

    /// Every value under `key` that is not null, in order.
    pub fn all(&self, key: &str) -> impl Iterator<Item = Json<'a>> {
        self.0
            .iter()
            .filter(move |(name, value)| name.0 == key && value.get() != "null")
            .map(|(_, value)| Json(value))
    }

    /// The value under `key`. A key that is repeated with different values says nothing.
    pub fn get(&self, key: &str) -> Option<Json<'a>> {
        let mut values = self.all(key);
        let first = values.next()?;
        values.all(|other| other.0.get() == first.0.get()).then_some(first)
    }

    /// Whether `key` is repeated with different values.
    pub fn contradicts_itself(&self, key: &str) -> bool {
        self.all(key).next().is_some() && self.get(key).is_none()
    }

    /// The first currency named that is not the rupiah.
    pub fn foreign_currency(&self) -> Option<Cow<'a, str>> {
        let mut named = self.all("currency").filter_map(Json::text);
        named.find(|currency| !currency.trim().eq_ignore_ascii_case("IDR"))
    }

    pub fn text(&self, key: &str) -> Option<Cow<'a, str>> {
        self.get(key)?.text()
    }

    pub fn object(&self, key: &str) -> Option<Self> {
        self.get(key)?.object()
    }

    /// The first of `keys` that holds a time.
    pub fn time(&self, keys: &[&str]) -> Option<Time> {
        keys.iter().find_map(|key| self.get(key)?.time())
    }

    /// The first of `keys` that holds a whole number.
    pub fn count(&self, keys: &[&str]) -> Option<u64> {
        keys.iter().find_map(|key| self.text(key)?.trim().parse().ok())
    }
}

impl<'a> Json<'a> {
    pub fn object(self) -> Option<Object<'a>> {
        self.0.get().starts_with('{').then(|| Object::parse(self.0.get()))?
    }

    pub fn array(self) -> Option<Vec<Self>> {
        let items: Vec<&RawValue> =
            self.0.get().starts_with('[').then(|| serde_json::from_str(self.0.get()).ok())??;
        Some(items.into_iter().map(Json).collect())
    }

    pub fn is_compound(self) -> bool {
        self.0.get().starts_with(['{', '['])
    }

    /// A string that is not empty, or a number or boolean exactly as written.
    pub fn text(self) -> Option<Cow<'a, str>> {
        let raw = self.0.get();
        match raw.bytes().next()? {
            b'"' => serde_json::from_str::<Lossy>(raw)
                .ok()
                .map(|text| text.0)
                .filter(|text| !text.is_empty()),
            b'{' | b'[' | b'n' => None,
            _ => Some(raw.into()),
        }
    }

    /// A bare figure or `{value, currency}`, and its currency if that is foreign.
    pub fn money(self) -> (Option<Amount>, Option<Cow<'a, str>>) {
        let (figure, currency) = match self.object() {
            Some(money) => (money.text("value"), money.foreign_currency()),
            None => (self.text(), None),
        };
        let amount = figure.and_then(|figure| match figure.trim() {
            figure if figure.contains(['e', 'E']) => {
                let plain = rust_decimal::Decimal::from_scientific(figure).ok()?.to_string();
                Amount::to_the_sen(&plain).ok()
            }
            figure => Amount::to_the_sen(figure).ok(),
        });
        (amount, currency)
    }

    fn time(self) -> Option<Time> {
        /// As seconds this is the year 5138; as milliseconds, 1973.
        const SURELY_MILLISECONDS: i64 = 100_000_000_000;
        let text = self.text()?;
        let text = text.trim();
        let time = match text.split('.').next()?.parse::<i64>() {
            Ok(number) if number >= SURELY_MILLISECONDS => Time::from_timestamp_millis(number)?,
            Ok(number) => Time::from_timestamp(number, 0)?,
            Err(_) => match text.parse::<DateTime<chrono::FixedOffset>>() {
                Ok(time) => time.to_utc(),
                Err(_) => {
                    NaiveDateTime::parse_from_str(&text.replace('T', " "), "%Y-%m-%d %H:%M:%S%.f")
                        .ok()?
                        .and_local_timezone(JAKARTA)
                        .single()?
                        .to_utc()
                }
            },
        };
        // Outside these years it is a placeholder such as 0, and perhaps too large for Postgres.
        (2000..3000).contains(&time.year()).then_some(time)
    }
}

/// A JSON string in which a broken escape becomes U+FFFD instead of an error.
struct Lossy<'a>(Cow<'a, str>);

impl<'de> Deserialize<'de> for Lossy<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Visitor;
        impl<'de> de::Visitor<'de> for Visitor {
            type Value = Lossy<'de>;
            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a string")
            }
            fn visit_borrowed_bytes<E>(self, bytes: &'de [u8]) -> Result<Self::Value, E> {
                Ok(Lossy(
                    str::from_utf8(bytes)
                        .map_or_else(|_| String::from_utf8_lossy(bytes), Cow::Borrowed),
                ))
            }
            fn visit_bytes<E>(self, bytes: &[u8]) -> Result<Self::Value, E> {
                Ok(Lossy(String::from_utf8_lossy(bytes).into_owned().into()))
            }
        }
        deserializer.deserialize_bytes(Visitor)
    }
}

impl<'de> Deserialize<'de> for Object<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Visitor;
        impl<'de> de::Visitor<'de> for Visitor {
            type Value = Object<'de>;
            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("an object")
            }
            fn visit_map<A: de::MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
                std::iter::from_fn(|| map.next_entry().transpose())
                    .collect::<Result<_, _>>()
                    .map(Object)
            }
        }
        deserializer.deserialize_map(Visitor)
    }
}
