//! What an audit has found. These field names are public.

use std::cmp::Reverse;

use chrono::NaiveDate;
use serde::Serialize;
use strum::{Display, EnumString, IntoStaticStr, VariantArray};

use crate::model::{
    Time,
    kind::Kind,
    money::Amount,
    text::Text,
    transaction::{AccountId, TransactionId},
};

/// The most serious first.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Serialize,
    Display,
    EnumString,
    IntoStaticStr,
    VariantArray,
)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum FindingType {
    NotPaidAtSingapay,
    PaidTwice,
    OrderNotPaid,
    AmountDiffers,
    NoOrder,
}

#[derive(Clone, Debug, Serialize)]
pub struct Finding {
    pub id: i64,
    pub r#type: FindingType,
    pub kind: Kind,
    pub reference: String,
    pub account_id: AccountId,
    pub day: NaiveDate,
    pub transaction_id: Option<TransactionId>,
    pub source: Option<String>,
    pub source_key: Option<String>,
    pub merchant_reference: Option<String>,
    /// As the merchant's row has it.
    pub order_status: Option<String>,
    pub amount: Option<Amount>,
    pub singapay_id: Option<Text>,
    pub singapay_status: Option<Text>,
    pub reported_amount: Option<Amount>,
    /// What Singapay moved, less what the merchant's books count.
    pub difference: Amount,
    pub advice: &'static str,
    pub found_at: Time,
    pub accepted_at: Option<Time>,
    pub accepted_by: Option<String>,
    pub note: Option<String>,
}

impl Finding {
    /// Money that left with no order behind it may be theft, so that goes before all.
    pub fn rank(&self) -> impl Ord + use<> {
        let is_unordered_payout = self.r#type == FindingType::NoOrder && self.kind.is_payout();
        (!is_unordered_payout, self.r#type, Reverse(self.difference.0.abs()), self.id)
    }

    /// The order's own key, as the merchant would look it up.
    pub fn order(&self) -> Option<String> {
        match (self.source.as_ref().zip(self.source_key.as_ref()), self.transaction_id) {
            (Some((source, key)), _) => Some(format!("{source} {key}")),
            (None, id) => id.map(|id| format!("id {}", id.0)),
        }
    }
}

impl FindingType {
    pub fn advice(self, kind: Kind) -> &'static str {
        match (self, kind.is_payout()) {
            (Self::NotPaidAtSingapay, false) => {
                "Marked paid, but Singapay has no such money. Stop the delivery, and find out what \
                 marked it."
            }
            (Self::NotPaidAtSingapay, true) => {
                "Marked done, but the payee has no money. Confirm that with Singapay, then correct \
                 the row or pay again."
            }
            (Self::PaidTwice, false) => "The customer paid again. Refund or credit this payment.",
            (Self::PaidTwice, true) => "The payee was paid again. Ask for this payout back.",
            (Self::OrderNotPaid, false) => {
                "The customer paid, and the order does not say so. Fulfil it or refund it."
            }
            (Self::OrderNotPaid, true) => {
                "The payout went through, and the row does not say so. Correct it, and do not pay \
                 again."
            }
            (Self::AmountDiffers, _) => {
                "Both say paid, for different amounts. Settle the difference, or correct the row."
            }
            (Self::NoOrder, false) => {
                "Money came in for no order. Find the payer in Singapay's dashboard."
            }
            (Self::NoOrder, true) => {
                "Money left with no order. If nobody sent it by hand, change your credentials and \
                 tell Singapay."
            }
        }
    }
}
