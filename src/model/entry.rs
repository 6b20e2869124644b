//! One entry of a list, as Singapay gave it.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::{Time, answer::Record, text::Text};

/// What is ignored around a number or an account. `reconciler.trimmed` is the same in SQL.
pub const WHITE_SPACE: [char; 7] = [' ', '\t', '\n', '\u{b}', '\u{c}', '\r', '\u{a0}'];

/// A VA number, or the merchant's reference for a link, with no white space around it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Number(String);

impl Number {
    pub fn new(reference: &str) -> Self {
        Self(reference.trim_matches(WHITE_SPACE).into())
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for Number {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Text::new(&self.0).fmt(f)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize)]
pub struct EntryId(pub String);

/// An entry's id in our copy.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PaymentId(pub i64);

/// A payment, or an attempt at one. `show --json` prints these fields.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Entry {
    pub id: EntryId,
    pub reference: Number,
    /// The name that the VA was made with.
    pub merchant_reference: Option<String>,
    /// When it entered the list, which is what the list's filter goes by.
    pub listed_at: Option<Time>,
    /// When it was paid; until then, when it was listed.
    pub made_at: Option<Time>,
    /// For an open attempt on a link: when it can no longer be paid.
    pub open_until: Option<Time>,
    pub record: Record,
}
