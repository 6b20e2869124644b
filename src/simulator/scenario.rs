//! What the simulator is told, in a file or by `POST /simulator/scenario`.

use std::collections::BTreeMap;

use chrono::{DateTime, TimeDelta, Utc};
use rust_decimal::Decimal;
use serde::{Deserialize, Deserializer, Serialize};

/// Transactions and payments are added to those it has. The other parts replace, if present.
#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Scenario {
    pub(super) credentials: Option<Vec<Credential>>,
    pub(super) gateway: Option<Gateway>,
    pub(super) faults: Option<Vec<Fault>>,
    pub(super) transactions: Vec<Transaction>,
    pub(super) payments: Vec<Payment>,
    /// The answer for any reference that has no transaction.
    pub(super) otherwise: Option<Step>,
    pub(super) revoke_tokens: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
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

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Credential {
    pub client_id: String,
    pub client_secret: String,
    pub api_key: String,
    /// These accounts refuse every other credential.
    #[serde(default)]
    pub accounts: Vec<String>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Gateway {
    /// Both when not set.
    pub va_route: Option<VaRoute>,
    pub paging: Paging,
    pub max_page_size: Option<usize>,
    pub ignore_filters: bool,
    /// The disbursement list has no `reference_number`.
    pub unnamed_payouts: bool,
    /// Each list's total counts this many entries that its pages leave out.
    pub entries_lost: usize,
    pub token_seconds: Option<u64>,
    /// A new token revokes the last.
    pub one_token: bool,
    pub clock_offset_hours: i16,
}

#[derive(Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum VaRoute {
    VaTransactions,
    Transactions,
}

#[derive(Clone, Copy, Default, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Paging {
    #[default]
    Camel,
    Snake,
    Meta,
    None,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Call {
    Token,
    Inquiry,
    List,
}

/// Takes over the requests that fit all that it names.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Fault {
    pub call: Option<Call>,
    pub kind: Option<Kind>,
    pub account: Option<String>,
    pub page: Option<usize>,
    /// For ever when not set.
    pub times: Option<u32>,
    pub reply: Step,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Transaction {
    pub kind: Kind,
    pub reference: String,
    /// Any account when not set.
    pub account: Option<String>,
    pub amount: Decimal,
    /// One step for each inquiry. The last repeats.
    pub script: Vec<Step>,
    pub merchant_reference: Option<String>,
    /// The payee's, for a disbursement.
    pub account_number: Option<String>,
    /// The moment of asking when not set.
    pub processed_at: Option<DateTime<Utc>>,
    #[serde(default = "Utc::now")]
    pub created_at: DateTime<Utc>,
    /// Its kind's list leaves it out.
    #[serde(default)]
    pub unlisted: bool,
}

/// An entry of the VA list or the link list.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Payment {
    pub kind: Kind,
    pub id: u64,
    pub reference: String,
    pub account: Option<String>,
    pub amount: Decimal,
    pub status: String,
    /// The name that the VA was made with.
    pub merchant_reference: Option<String>,
    #[serde(default = "Utc::now")]
    pub created_at: DateTime<Utc>,
    #[serde(default = "Utc::now")]
    pub processed_at: DateTime<Utc>,
    /// For an attempt on a link. `Some(None)` is a null: the attempt has no end.
    #[serde(default, deserialize_with = "present")]
    expired_at: Option<Option<DateTime<Utc>>>,
}

fn present<'de, D: Deserializer<'de>, T: Deserialize<'de>>(
    value: D,
) -> Result<Option<T>, D::Error> {
    T::deserialize(value).map(Some)
}

impl Payment {
    pub fn expiry(&self) -> Option<DateTime<Utc>> {
        self.expired_at.unwrap_or_else(|| self.created_at.checked_add_signed(TimeDelta::days(1)))
    }
}

#[derive(Clone, Deserialize)]
#[serde(untagged, expecting = "a status word, or an object as in docs/simulator.md")]
pub enum Step {
    Status(String),
    Reply(Box<Reply>),
}

#[derive(Clone, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Reply {
    pub status: Option<String>,
    pub amount: Option<Decimal>,
    pub currency: Option<String>,
    pub reference: Option<String>,
    pub merchant_reference: Option<String>,
    pub account_number: Option<String>,
    pub processed_at: Option<DateTime<Utc>>,
    /// A v2 `response_code`.
    pub code: Option<String>,
    pub message: Option<String>,
    pub http: Option<u16>,
    pub headers: BTreeMap<String, String>,
    /// Sent as it is.
    pub body: Option<String>,
    pub delay_ms: u64,
    /// Sends a byte every 200 ms, and never ends.
    pub drip: bool,
}

impl Step {
    pub fn reply(&self) -> Reply {
        match self {
            Self::Status(status) => Reply { status: Some(status.clone()), ..Reply::default() },
            Self::Reply(reply) => (**reply).clone(),
        }
    }
}
