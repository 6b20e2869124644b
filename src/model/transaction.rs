//! One row of `reconciler.transactions`.

use std::{fmt, time::Duration};

use serde::{Deserialize, Serialize};

use super::{
    Time,
    answer::Report,
    details::Details,
    entry::{Number, WHITE_SPACE},
    kind::Kind,
    money::Amount,
    problem::{ErrorCode, Problem},
    source_link::{SourceLink, SourceState},
    status::{Review, Status},
    text::Text,
    webhook::Webhook,
    window::expiry,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct TransactionId(pub i64);

/// Counts the writes to a row. The revision at which a row was claimed is that claim's lease.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Revision(pub i64);

/// A Singapay account. Empty when neither the row nor the settings name one.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct AccountId(pub String);

impl AccountId {
    /// This account without the white space around it, or `default` if that leaves nothing.
    pub fn or(&self, default: &Self) -> Self {
        match self.0.trim_matches(WHITE_SPACE) {
            "" => default.clone(),
            own => Self(own.into()),
        }
    }
}

impl fmt::Display for AccountId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Text::new(&self.0).fmt(f)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Transaction {
    pub id: TransactionId,
    pub revision: Revision,
    pub terms: Terms,
    pub created_at: Time,
    /// Set when the transaction began at another time than its order says: see [`Self::age`].
    pub began_at: Option<Time>,
    pub status: Status,
    pub review: Option<Review>,
    /// When it got its final status, from whomever.
    pub settled_at: Option<Time>,
    /// When we saw the order leave pending, or this attempt, by another hand than ours.
    pub left_at: Option<Time>,
    /// When a person gave it its status.
    pub resolved_at: Option<Time>,
    /// The last final status that Singapay's answers amounted to, a lapsed invoice's `expired`
    /// included, or `Pending` once that is in doubt. `status` does not always follow it.
    pub gateway_status: Option<Status>,
    pub report: Report,
    pub polling: Polling,
    pub source_link: Option<SourceLink>,
}

/// What the merchant says the transaction is.
#[derive(Clone, Debug, PartialEq)]
pub struct Terms {
    pub kind: Kind,
    pub reference: String,
    pub amount: Option<Amount>,
    pub account: Option<AccountId>,
    pub merchant_reference: Option<String>,
    pub expires_at: Option<Time>,
    /// JSON as Postgres prints it. Only the kinds that have options parse it.
    pub options: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Polling {
    pub attempts: u32,
    /// Not-found answers in a row.
    pub misses: u32,
    pub last_checked_at: Option<Time>,
    pub next_check_at: Option<Time>,
    /// No request about the row may be sent earlier.
    pub not_before: Option<Time>,
    pub last_error: Option<Problem>,
    pub lease: Option<Revision>,
}

impl Polling {
    pub fn error_code(&self) -> Option<ErrorCode> {
        self.last_error.as_ref().map(|problem| problem.code)
    }

    /// Whether a replica's request may still be on its way. A dead replica's lease stays on the
    /// row after it has run out.
    pub fn is_leased(&self, now: Time) -> bool {
        self.lease.is_some() && self.not_before > Some(now)
    }
}

impl Terms {
    pub fn account_or(&self, default: &AccountId) -> AccountId {
        self.account.as_ref().map_or_else(|| default.clone(), |own| own.or(default))
    }

    /// When an order that was made at `created_at` ends.
    pub fn expiry(&self, created_at: Option<Time>) -> Option<Time> {
        expiry(self.expires_at, created_at)
    }

    pub fn number(&self) -> Number {
        Number::new(&self.reference)
    }

    pub fn same_reference(&self, other: &Self) -> bool {
        match self.kind.is_invoice() {
            true => self.number() == other.number(),
            false => self.reference == other.reference,
        }
    }

    /// Whether both name the same transaction at Singapay.
    pub fn same_transaction(&self, other: &Self) -> bool {
        let account = |terms: &Self| terms.account_or(&AccountId::default());
        self.kind == other.kind && self.same_reference(other) && account(self) == account(other)
    }

    /// Whether an answer that settles one would settle the other.
    pub fn settles_alike(&self, other: &Self) -> bool {
        self.same_transaction(other)
            && (self.amount, &self.merchant_reference, &self.options)
                == (other.amount, &other.merchant_reference, &other.options)
    }
}

impl Transaction {
    /// A later attempt at an order is as old as the attempt, and a row that is dated in the future
    /// is as old as it has been with us.
    pub fn age(&self, now: Time) -> Duration {
        (now - self.began()).to_std().unwrap_or_default()
    }

    pub fn began(&self) -> Time {
        self.began_at.unwrap_or(self.created_at)
    }

    pub fn expiry(&self) -> Option<Time> {
        self.terms.expiry(Some(self.created_at))
    }

    /// Whether the app has closed the order, so that nobody is waiting for it.
    pub fn is_closed_by_app(&self) -> bool {
        let state = self.source_link.as_ref().map(|source_link| source_link.state);
        state == Some(SourceState::Left) || self.terms.kind.is_invoice() && self.is_superseded()
    }

    /// When Singapay ended it, or when we learned so if Singapay does not say. Singapay's own
    /// webhook comes from then on.
    pub fn ended_at(&self) -> Time {
        self.processed_at().into_iter().chain(self.settled_at).min().unwrap_or(self.created_at)
    }

    /// The earliest that it can have ended. A QRIS has no time of payment, and one that we learn of
    /// today may have been paid months ago.
    pub fn ended_no_sooner_than(&self) -> Time {
        let posted_at = self.details().and_then(|details| details.posted_at);
        self.ended_at().min(self.processed_at().or(posted_at).unwrap_or(self.began()))
    }

    fn processed_at(&self) -> Option<Time> {
        self.report.finished_at.max(self.details().and_then(|details| details.processed_at))
    }

    /// What Singapay gave with its present status, if a source's webhook may need that.
    pub fn details(&self) -> Option<&Details> {
        self.source_link
            .as_ref()?
            .details
            .as_deref()
            .filter(|details| details.status == self.status)
    }

    pub fn webhook(&self) -> Option<&Webhook> {
        self.source_link.as_ref()?.webhook.as_ref()
    }

    /// Whether its status gives the order a payment that another order on its number might need.
    pub fn books_a_matched_payment(&self) -> bool {
        self.terms.kind.is_invoice() && self.status.moved_money() && self.resolved_at.is_none()
    }

    /// When the app marked it failed or cancelled, if that is how it ended.
    pub fn given_up_at(&self) -> Option<Time> {
        let given_up = matches!(self.status, Status::Failed | Status::Cancelled)
            && !self.is_confirmed()
            && self.resolved_at.is_none();
        self.left_at.filter(|_| given_up)
    }

    /// Whether the merchant's row has gone on from this transaction to another.
    pub fn is_superseded(&self) -> bool {
        self.source_link
            .as_ref()
            .is_some_and(|source_link| source_link.state == SourceState::Detached)
    }

    /// Whether Singapay has given the status that the row holds.
    pub fn is_confirmed(&self) -> bool {
        self.gateway_status == Some(self.status)
    }

    /// Whether it is an invoice that we expired, and that a payment has since put in doubt.
    pub fn expiry_is_in_doubt(&self) -> bool {
        self.terms.kind.is_invoice()
            && (self.status, self.gateway_status) == (Status::Expired, Some(Status::Pending))
    }

    /// Whether its status came from Singapay, whose later word may then change it.
    pub fn has_singapays_status(&self) -> bool {
        self.is_confirmed() || self.expiry_is_in_doubt()
    }

    /// Schedules a check for `at`, or as soon after it as is polite.
    pub fn check_at(&mut self, at: Option<Time>) {
        self.polling.next_check_at =
            at.map(|at| self.polling.not_before.map_or(at, |limit| at.max(limit)));
    }

    pub fn clear_review_if(&mut self, ended: impl FnOnce(Review) -> bool) {
        self.review.take_if(|review| ended(*review));
    }

    /// A bank's reason for a failure is free text, which is never logged.
    pub fn as_logged(&self) -> Self {
        let mut row = self.clone();
        row.report.failure_reason.iter_mut().for_each(|it| *it = Text::new("[the bank's reason]"));
        row
    }

    pub fn forget_report(&mut self) {
        self.report = Report::default();
        self.source_link.iter_mut().for_each(|source_link| source_link.keep_details(None));
    }

    pub fn owes_write(&self) -> bool {
        self.source_link.as_ref().is_some_and(|source_link| source_link.write_due_at.is_some())
    }

    /// Clears the flag and the error of a write that was refused or held.
    pub fn end_write_trouble(&mut self) {
        self.clear_review_if(Review::is_about_write_back);
        self.polling.last_error.take_if(|problem| problem.code.is_about_write_back());
    }

    /// Whether its write would end their row as unpaid, on no person's word.
    pub fn needs_earlier_attempts(&self) -> bool {
        !self.status.moved_money()
            && self.resolved_at.is_none()
            && self
                .source_link
                .as_ref()
                .is_some_and(|source_link| source_link.merchant_status.is_none())
    }

    /// A status in doubt is not copied to their table until a person has looked.
    pub fn may_write(&self) -> bool {
        self.owes_write() && self.review.is_none_or(Review::is_about_write_back)
    }

    /// Whether the step from `before` to this needs an event.
    pub fn differs_from(&self, before: &Self) -> bool {
        (self.status, self.review) != (before.status, before.review)
    }
}

/// Who made a change. An app's own writes are recorded by a trigger, as `app`.
#[derive(Clone, Debug, PartialEq, Eq, strum::Display)]
pub enum Actor {
    #[strum(to_string = "reconciler")]
    Reconciler,
    #[strum(to_string = "source:{0}")]
    Source(String),
    #[strum(to_string = "operator:{0}")]
    Operator(String),
}
