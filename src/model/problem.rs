//! What keeps a row from settling: a code for the daemon, and a text for people.

use std::fmt;

use strum::{EnumString, IntoStaticStr};

use super::text::Text;

/// A row's `error_code` and `last_error`. No decision reads the text.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Problem {
    pub code: ErrorCode,
    pub text: Text,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, EnumString, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum ErrorCode {
    /// The app has not called Singapay yet, so this alone is no cause for a warning.
    NoReference,
    /// Neither the row nor the settings name one.
    NoAccount,
    /// The merchant's row cannot be read, or cannot be tracked as it reads.
    BadSourceRow,
    /// No request can be made of the row, or Singapay keeps rejecting it.
    BadRequest,
    /// Singapay has rejected the request once.
    Rejected,
    /// The gateway does not serve the route, which for a `va` is its default one...
    NoRoute,
    /// ...or its other.
    NoOtherRoute,
    Unauthorized,
    RequestFailed,
    NotFound,
    OtherTransaction,
    PaymentInDoubt,
    ListUnread,
    MatchFailed,
    WriteRefused,
    /// Its write waits for a person: trying again could book the order twice.
    WriteHeld,
    /// An `expired` is not written while the source's mapping is contradicted, or being tested.
    MappingInDoubt,
    /// The text was stored with no code.
    Unknown,
}

impl ErrorCode {
    /// Schema 1 stored no code, and a final row's text was then about its write.
    pub fn is_about_write_back(self) -> bool {
        matches!(self, Self::WriteRefused | Self::WriteHeld | Self::MappingInDoubt | Self::Unknown)
    }

    pub fn saying(self, text: impl fmt::Display) -> Problem {
        Problem { code: self, text: Text::new(text.to_string()) }
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.text.fmt(f)
    }
}
