//! The two sides of an audit: the merchant's orders, and the entries that Singapay lists.

use strum::{EnumString, IntoStaticStr};

use crate::model::{
    Time,
    margins::{LATE, SKEW},
    money::{Amount, Figures},
    source_link::MappedStatus,
    status::Status,
    text::Text,
    transaction::{self, TransactionId},
};

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct OrderKey {
    pub transaction_id: Option<TransactionId>,
    /// The source, and its key.
    pub merchant_row: Option<(String, String)>,
}

/// What the merchant's records say of an order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, EnumString, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum OrderState {
    Paid,
    Refunded,
    /// In a word that the settings do not name, which may mean paid.
    Unknown,
    Open,
    Closed,
    /// An attempt that its order has gone on from.
    Superseded,
}

#[derive(Clone, Debug)]
pub struct Order {
    pub key: OrderKey,
    pub reference: String,
    pub state: OrderState,
    pub word: Option<String>,
    pub name: Option<String>,
    pub amount: Option<Amount>,
    pub created_at: Option<Time>,
    pub expires_at: Option<Time>,
    pub options: Option<String>,
}

/// An entry of our copy, from a list or from a single inquiry.
#[derive(Clone, Debug)]
pub struct Listed {
    pub id: Text,
    pub reference: String,
    pub name: Option<String>,
    /// `None` for a word that we do not know.
    pub status: Option<Status>,
    pub word: Option<Text>,
    pub figures: Figures,
    pub fee: Option<Amount>,
    /// When Singapay made it, which gives it its day.
    pub listed_at: Option<Time>,
    pub made_at: Option<Time>,
    /// The order that matching has given it to.
    pub owner: OrderKey,
    /// An order of another kind names it, and it is counted there.
    pub is_claimed: bool,
}

impl OrderKey {
    pub fn is(&self, other: &Self) -> bool {
        self.transaction_id.is_some() && self.transaction_id == other.transaction_id
            || self.merchant_row.is_some() && self.merchant_row == other.merchant_row
    }
}

impl From<MappedStatus> for OrderState {
    fn from(meaning: MappedStatus) -> Self {
        match meaning {
            MappedStatus::Success => Self::Paid,
            MappedStatus::Refunded => Self::Refunded,
            MappedStatus::Pending => Self::Open,
            MappedStatus::Expired | MappedStatus::Closed => Self::Closed,
            MappedStatus::Other => Self::Unknown,
        }
    }
}

impl Order {
    pub fn start(&self) -> Time {
        self.created_at.map_or(Time::UNIX_EPOCH, |at| at - SKEW)
    }

    /// A row may also be used again, for an order that has nothing to do with its last.
    pub fn is_attempt_at(&self, order: &Self) -> bool {
        self.amount == order.amount && order.start() <= self.start() + LATE
    }

    pub fn end(&self) -> Option<Time> {
        transaction::expiry(self.expires_at, self.created_at).map(|at| at + SKEW)
    }
}

impl Listed {
    pub fn is_paid(&self) -> bool {
        self.status == Some(Status::Success)
    }

    pub fn is_unfinished(&self) -> bool {
        !self.status.is_some_and(Status::is_final)
    }

    pub fn amount(&self) -> Option<Amount> {
        self.figures.net.or(self.figures.gross)
    }

    pub fn at(&self) -> Option<Time> {
        self.made_at.or(self.listed_at)
    }
}
