//! What came of asking about a transaction, in our own terms.

use serde::{Deserialize, Serialize};

use super::{
    Time,
    details::Details,
    doubt::Doubt,
    margins::WRONG_ZONE,
    money::{Amount, Figures},
    payee::Payee,
    problem::{ErrorCode, Problem},
    status::Status,
    text::Text,
};

#[derive(Clone, Debug, PartialEq)]
pub enum Answer {
    /// Singapay's record of this transaction.
    Record(Record),
    /// A record of some other transaction.
    Foreign(Record),
    /// Singapay has no such record. Not `conclusive` while another route is still to be tried.
    NotFound { conclusive: bool },
    /// The request cannot be made, or Singapay rejects the request itself.
    Invalid(Problem),
    /// No usable reply.
    Failed(Problem),
    /// Turned away before the question was read: an old token, or too many requests.
    Deferred(Problem),
    /// The list, read whole up to `as_of`, holds no payment for this invoice. That could next
    /// become final at `until`.
    Unpaid { as_of: Time, until: Option<Time> },
    /// The list was read whole after the invoice's window ended, and holds no payment for it.
    Lapsed { as_of: Time },
    /// A record that may or may not be this order's.
    Ambiguous(Record, Doubt),
    /// More of the list must be read before anything can be said of this invoice.
    Unread,
}

/// The allow-list: these are the only fields of a reply that are ever stored or logged.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Record {
    /// `None` for a code or word that we do not know.
    pub status: Option<Status>,
    #[serde(flatten)]
    pub report: Report,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reference: Option<Text>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub gross_amount: Option<Amount>,
    /// Set only when it is not IDR.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub foreign_currency: Option<Text>,
    /// When Singapay made the record, if the reply says. It is not stored.
    #[serde(skip)]
    pub made_at: Option<Time>,
    /// Set if Singapay sends a webhook for this status. It is no part of an event's evidence.
    #[serde(skip)]
    pub details: Option<Box<Details>>,
    /// For a payout.
    #[serde(skip)]
    pub payee: Option<Box<Payee>>,
}

/// The part of a record that has columns of its own.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Report {
    pub singapay_id: Option<Text>,
    pub singapay_status: Option<Text>,
    pub reported_amount: Option<Amount>,
    pub fee: Option<Amount>,
    pub failure_code: Option<Text>,
    pub failure_reason: Option<Text>,
    pub finished_at: Option<Time>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AmountCheck {
    Fits,
    Missing,
    Differs,
}

impl Record {
    pub fn check_amount(&self, expected: Option<Amount>) -> AmountCheck {
        let figures = Figures {
            net: self.report.reported_amount,
            gross: self.gross_amount,
            foreign: self.foreign_currency.is_some(),
        };
        if figures.pay(expected) {
            AmountCheck::Fits
        } else if figures == Figures::default() {
            AmountCheck::Missing
        } else {
            AmountCheck::Differs
        }
    }
}

/// Why a change was made, as stored with its event.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Evidence {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reply: Option<Record>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<Text>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub no_payment_as_of: Option<Time>,
    /// What happened in the merchant's table.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub source: Option<Text>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub note: Option<String>,
}

impl Answer {
    /// For a payout whose order was made at `ordered_at`. Singapay finds it by the merchant's own
    /// reference, so one that is used again finds the earlier payout.
    pub fn unless_older_than(self, ordered_at: Time) -> Self {
        match self {
            Self::Record(record)
                if record.made_at.is_some_and(|at| at + WRONG_ZONE < ordered_at) =>
            {
                Self::Ambiguous(record, Doubt::EarlierPayout)
            }
            answer => answer,
        }
    }

    pub fn error(&self) -> Option<Problem> {
        match self {
            Self::Invalid(why) | Self::Failed(why) | Self::Deferred(why) => Some(why.clone()),
            Self::NotFound { .. } => {
                Some(ErrorCode::NotFound.saying("Singapay has no such transaction"))
            }
            Self::Foreign(_) => {
                Some(ErrorCode::OtherTransaction.saying("the reply is about another transaction"))
            }
            Self::Ambiguous(_, doubt) => Some(ErrorCode::PaymentInDoubt.saying(doubt)),
            Self::Unread => {
                Some(ErrorCode::ListUnread.saying("more of Singapay's list must be read first"))
            }
            Self::Record(_) | Self::Unpaid { .. } | Self::Lapsed { .. } => None,
        }
    }

    pub fn evidence(&self) -> Evidence {
        let error = self.error().map(|problem| problem.text);
        let mut evidence = Evidence { error, ..Evidence::default() };
        match self {
            Self::Record(record) | Self::Foreign(record) | Self::Ambiguous(record, _) => {
                evidence.reply = Some(record.clone());
            }
            Self::Unpaid { as_of, .. } | Self::Lapsed { as_of } => {
                evidence.no_payment_as_of = Some(*as_of)
            }
            Self::NotFound { .. }
            | Self::Invalid(_)
            | Self::Failed(_)
            | Self::Deferred(_)
            | Self::Unread => {}
        }
        evidence
    }
}
