//! A transaction as `--json` and the callback show it. These field names are public.

use serde::Serialize;

use super::{
    Time,
    answer::Report,
    kind::Kind,
    money::Amount,
    status::{Review, Status},
    transaction::{AccountId, Transaction, TransactionId},
};

#[derive(Serialize)]
pub struct View<'a> {
    pub id: TransactionId,
    pub kind: Kind,
    pub reference: &'a str,
    pub status: Status,
    pub review_reason: Option<Review>,
    pub amount: Option<Amount>,
    pub account_id: Option<&'a AccountId>,
    pub merchant_reference: Option<&'a str>,
    pub created_at: Time,
    pub expires_at: Option<Time>,
    pub settled_at: Option<Time>,
    #[serde(flatten)]
    pub report: &'a Report,
    pub source: Option<&'a str>,
    pub source_key: Option<&'a str>,
}

impl Transaction {
    pub fn view(&self) -> View<'_> {
        View {
            id: self.id,
            kind: self.terms.kind,
            reference: &self.terms.reference,
            status: self.status,
            review_reason: self.review,
            amount: self.terms.amount,
            account_id: self.terms.account.as_ref(),
            merchant_reference: self.terms.merchant_reference.as_deref(),
            created_at: self.created_at,
            expires_at: self.terms.expires_at,
            settled_at: self.settled_at,
            report: &self.report,
            source: self.source_link.as_ref().map(|source_link| source_link.source.as_str()),
            source_key: self.source_link.as_ref().map(|source_link| source_link.key.as_str()),
        }
    }
}

/// The callback's `data`, which a `then` may be given too.
#[derive(Serialize)]
pub struct EventView<'a> {
    #[serde(flatten)]
    pub transaction: View<'a>,
    pub event_id: Option<i64>,
    pub previous_status: Status,
    pub actor: &'a str,
}
