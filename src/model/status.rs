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

    pub fn is_about_write_back(self) -> bool {
        matches!(self, Self::WriteFailed | Self::UnmappedStatus)
    }

    /// What the flag means and what to do about it, for logs and `show`.
    pub fn advice(self) -> &'static str {
        match self {
            Self::NotFound => {
                "Singapay has no record of it; check the reference and the account. This does not \
                 prove that a payout was not sent: ask Singapay before you send it again"
            }
            Self::Overdue => "it is still not final; ask Singapay, and do not pay it again",
            Self::UnknownStatus => "Singapay gave a status that is not known; ask what it means",
            Self::AmountMismatch => {
                "it was paid, but not the expected amount in IDR; compare the two, then `resolve`"
            }
            Self::AmountMissing => {
                "Singapay says success but gave no amount; check the dashboard, then `resolve`"
            }
            Self::ReferenceMismatch => {
                "the reply was about another transaction; check the reference, then `recheck`"
            }
            Self::Invalid => "it cannot be asked about; correct the row",
            Self::Conflict => {
                "the records disagree, or a payment fits several orders; find out which is right, \
                 then `resolve`"
            }
            Self::WriteFailed => "your table or your handler has not taken it; see last_error",
            Self::UnmappedStatus => {
                "the settings have no way to tell your app of this status; see last_error, and \
                 give it a [source.write] block that fits"
            }
        }
    }
}
