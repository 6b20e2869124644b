//! What an audit has found. These field names are public.

use std::cmp::Reverse;

use chrono::NaiveDate;
use serde::Serialize;
use strum::{Display, EnumString, IntoStaticStr, VariantArray};

use super::records::OrderKey;
use crate::model::{Time, kind::Kind, money::Amount, text::Text, transaction::AccountId};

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
    PayoutStuck,
    OrderNotPaid,
    AmountDiffers,
    NoOrder,
}

/// A fact that changes the advice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, EnumString, IntoStaticStr)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum Circumstance {
    Short,
    AddsUp,
    Over,
    Refunded,
    SameName,
}

#[derive(Clone, Debug, Serialize, sqlx::FromRow)]
pub struct Finding {
    pub id: i64,
    pub r#type: FindingType,
    pub kind: Kind,
    pub reference: String,
    pub account_id: AccountId,
    pub day: NaiveDate,
    #[serde(flatten)]
    #[sqlx(flatten)]
    pub order: OrderKey,
    pub merchant_reference: Option<String>,
    /// As the merchant's row has it.
    pub order_status: Option<String>,
    pub amount: Option<Amount>,
    pub singapay_id: Option<Text>,
    pub singapay_status: Option<Text>,
    pub reported_amount: Option<Amount>,
    /// What Singapay moved, less what the merchant's books count.
    pub difference: Amount,
    /// Otherwise it may be about any of `candidates`.
    pub certain: bool,
    #[sqlx(json)]
    pub candidates: Vec<OrderKey>,
    pub payee_bank: Option<Text>,
    /// The last four of the account number.
    pub payee_digits: Option<Text>,
    /// The operator who gave the order its status, and why.
    pub resolved_by: Option<String>,
    pub resolved_note: Option<String>,
    #[serde(skip)]
    pub circumstance: Option<Circumstance>,
    #[sqlx(skip)]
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
}
