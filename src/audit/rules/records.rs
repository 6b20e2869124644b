//! The two sides of an audit, as a report names them: the merchant's record of an order, and
//! Singapay's of a payment. The rules for whose a payment is are matching's.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use strum::{EnumString, IntoStaticStr};

use crate::{
    matching::{Order, OrderId, OrderState, Payment, PaymentState},
    model::{
        Time,
        entry::PaymentId,
        margins::LATE,
        money::{Amount, Figures},
        span::Span,
        status::Status,
        text::Text,
        transaction::TransactionId,
        window::{expiry, window},
    },
};

/// These field names are public.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize, sqlx::FromRow)]
pub struct OrderKey {
    pub transaction_id: Option<TransactionId>,
    pub source: Option<String>,
    pub source_key: Option<String>,
}

/// What the merchant's books say of an order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, EnumString, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum BooksState {
    Paid,
    Refunded,
    /// In a status that the settings do not name, which may mean paid.
    Unknown,
    Open,
    Expired,
    Closed,
    /// An attempt that its order has gone on from.
    Superseded,
}

#[derive(Clone, Debug, sqlx::FromRow)]
pub struct OrderRecord {
    #[sqlx(flatten)]
    pub key: OrderKey,
    pub reference: String,
    pub state: BooksState,
    pub merchant_status: Option<String>,
    pub name: Option<String>,
    pub amount: Option<Amount>,
    pub created_at: Option<Time>,
    pub expires_at: Option<Time>,
    /// When it was first seen out of pending, or marked paid.
    pub left_at: Option<Time>,
    pub options: Option<String>,
    /// What Singapay last told the daemon.
    pub gateway_status: Option<Status>,
    /// It is our copy of the merchant's row, and not our own row for that.
    pub is_copied: bool,
    /// The daemon has flagged it, because a payment may be its own or another order's.
    pub is_disputed: bool,
    /// The run takes it in whatever its day.
    pub is_due: bool,
}

/// An entry of our copy, from a list or from a single inquiry.
#[derive(Clone, Debug)]
pub struct PaymentRecord {
    pub id: Text,
    pub reference: String,
    pub name: Option<String>,
    /// `None` for a status that we do not know.
    pub status: Option<Status>,
    pub singapay_status: Option<Text>,
    pub figures: Figures,
    pub fee: Option<Amount>,
    /// `None` if no list has shown it.
    pub listed_at: Option<Time>,
    pub made_at: Option<Time>,
    /// The order that the daemon has given it to.
    pub owner: OrderKey,
    /// An order of another kind names it, and it is counted there.
    pub is_claimed: bool,
    pub payee: StoredPayee,
}

#[derive(Clone, Debug, Default, sqlx::FromRow)]
pub struct StoredPayee {
    pub payee_bank: Option<Text>,
    pub payee_digits: Option<Text>,
    /// By the settings as they were when the entry was read.
    pub payee_is_own: Option<bool>,
}

impl OrderKey {
    pub fn merchant_row(&self) -> Option<(&str, &str)> {
        self.source.as_deref().zip(self.source_key.as_deref())
    }

    pub fn is(&self, other: &Self) -> bool {
        self.transaction_id.is_some() && self.transaction_id == other.transaction_id
            || self.source.is_some() && self.merchant_row() == other.merchant_row()
    }

    /// As the merchant would look the order up. `reconciler.name_of` is the same in SQL.
    pub fn name(&self) -> Option<String> {
        match (self.merchant_row(), self.transaction_id) {
            (Some((source, key)), _) => Some(format!("{source} {key}")),
            (None, id) => id.map(|id| format!("id {}", id.0)),
        }
    }
}

impl OrderRecord {
    /// By what its row states.
    pub fn window(&self) -> Span {
        window(self.created_at, expiry(self.expires_at, self.created_at))
    }

    /// Its window, and `more` after that if it ends.
    pub fn window_and(&self, more: Duration) -> Span {
        let Span { from, to } = self.window();
        Span { from, to: if to == Time::MAX_UTC { to } else { to + more } }
    }

    /// A row may also be used again, for an order that has nothing to do with its last.
    pub fn is_attempt_at(&self, order: &Self) -> bool {
        self.created_at == order.created_at && self.created_at.is_some()
            || self.amount == order.amount && order.window().from <= self.window().from + LATE
    }

    /// `index` becomes its id.
    pub(super) fn for_matching(&self, index: usize, owns_payment: bool) -> Order {
        Order {
            id: OrderId::Theirs(index as i64),
            state: match self.state {
                BooksState::Paid | BooksState::Refunded => OrderState::Paid { seen: false },
                BooksState::Open | BooksState::Expired => OrderState::Open,
                BooksState::Closed => OrderState::Closed,
                BooksState::Unknown | BooksState::Superseded => OrderState::Unknown,
            },
            owns_payment,
            pending: false,
            refunded: self.state == BooksState::Refunded,
            resolved: false,
            amount: self.amount,
            name: self.name.as_deref().map(Box::from),
            created_at: self.created_at.unwrap_or(Time::UNIX_EPOCH),
            numbered_at: None,
            expires_at: expiry(self.expires_at, self.created_at),
            left_at: self.left_at,
            known_at: None,
        }
    }
}

impl PaymentRecord {
    pub fn is_paid(&self) -> bool {
        self.status == Some(Status::Success)
    }

    pub fn is_unfinished(&self) -> bool {
        !self.status.is_some_and(Status::is_final)
    }

    pub fn amount(&self) -> Option<Amount> {
        self.figures.net.or(self.figures.gross)
    }

    /// When it was paid.
    pub fn at(&self) -> Option<Time> {
        self.made_at.or(self.listed_at)
    }

    /// When Singapay made it, which gives it its day.
    pub fn dated_at(&self) -> Option<Time> {
        self.listed_at.or(self.made_at)
    }

    /// `index` becomes its id.
    pub(super) fn for_matching(&self, index: usize) -> Payment {
        Payment {
            id: PaymentId(index as i64),
            state: match self.status {
                Some(Status::Success) => PaymentState::Paid,
                Some(Status::Refunded) => PaymentState::Refunded,
                Some(_) => PaymentState::Unfinished(None),
                None => PaymentState::UnknownStatus,
            },
            figures: self.figures,
            name: self.name.as_deref().map(Box::from),
            named_order_at: None,
            at: self.at().unwrap_or(Time::UNIX_EPOCH),
            dated: self.at().is_some(),
        }
    }
}
