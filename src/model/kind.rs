//! The kinds of transaction. All that differs between them is in `description`.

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
pub enum Kind {
    Card,
    Va,
    Disbursement,
    EwalletPayout,
    QrisPayout,
    Qris,
    Ewallet,
    VaNumber,
    PaymentLink,
}

/// Singapay documents two routes for one VA transaction, and a gateway may serve either.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, EnumString, IntoStaticStr)]
#[strum(serialize_all = "kebab-case")]
pub enum VaRoute {
    #[default]
    VaTransactions,
    Transactions,
}
