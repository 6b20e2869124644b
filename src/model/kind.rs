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

impl VaRoute {
    /// The route for a row that has had `attempts` checks and is, or is not, `missing`. An unknown
    /// route and an unknown transaction look the same, so even a route that has answered is
    /// doubted in time.
    pub fn choose(known: Option<Self>, attempts: u32, missing: bool) -> Self {
        let period = if known.is_some() { 3 } else { 2 };
        match (
            known.unwrap_or_default(),
            (missing || known.is_none()) && attempts % period == period - 1,
        ) {
            (route, false) => route,
            (Self::VaTransactions, true) => Self::Transactions,
            (Self::Transactions, true) => Self::VaTransactions,
        }
    }
}
