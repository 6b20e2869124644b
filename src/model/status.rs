//! Where a transaction stands, and why a person should look at it.

use serde::{Deserialize, Serialize};
use strum::{Display, EnumString, IntoStaticStr, VariantArray, VariantNames};

#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    Serialize,
    Deserialize,
    Display,
    EnumString,
    IntoStaticStr,
    VariantArray,
    VariantNames,
)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum Status {
    Pending,
    Success,
    Failed,
    Cancelled,
    Expired,
    Refunded,
}

impl Status {
    pub fn is_final(self) -> bool {
        self != Self::Pending
    }

    /// Whether the money went through and stayed there.
    pub fn moved_money(self) -> bool {
        self == Self::Success
    }
}

#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    Serialize,
    Deserialize,
    Display,
    EnumString,
    IntoStaticStr,
    VariantNames,
)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum Review {
    NotFound,
    Overdue,
    UnknownStatus,
    AmountMismatch,
    AmountMissing,
    ReferenceMismatch,
    Invalid,
    Conflict,
    WriteFailed,
    UnmappedStatus,
}

impl Review {
    /// Asking again about the transaction would only get the same answer.
    pub fn stops_checks(self) -> bool {
        matches!(
            self,
            Self::AmountMismatch | Self::ReferenceMismatch | Self::Invalid | Self::Conflict
        )
    }

    /// Singapay has shown money that may be this order's, and that its status does not account for.
    pub fn puts_money_in_doubt(self) -> bool {
        self.is_about_the_amount() || self == Self::Conflict
    }

    /// It was paid, but not surely in full.
    pub fn is_about_the_amount(self) -> bool {
        matches!(self, Self::AmountMismatch | Self::AmountMissing)
    }

    pub fn is_about_write_back(self) -> bool {
        matches!(self, Self::WriteFailed | Self::UnmappedStatus)
    }
}
