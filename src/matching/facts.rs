//! Everything that is known about one VA number or link. A number can have tens of thousands of
//! orders, so these hold only what the rules ask.

use std::collections::HashMap;

use crate::model::{
    Time,
    entry::PaymentId,
    kind::Kind,
    margins::{SKEW, WRONG_ZONE},
    money::{Amount, Figures},
    source_link::MappedStatus,
    span::{LIST_RETENTION, Span},
    status::Status,
    transaction::TransactionId,
    window::window,
};

pub struct Facts {
    pub kind: Kind,
    /// Orders far from every payment in `payments` may be left out, unless they want a verdict.
    pub orders: Vec<Order>,
    /// The entries that no order owns, other than those that failed.
    pub payments: Vec<Payment>,
    /// The payments that other orders own, in the windows of the orders that want a verdict.
    pub owned: Vec<OwnedPayment>,
    /// For each name on `payments`.
    pub names: HashMap<Box<str>, NameFirstSeen>,
    /// `None` until the list has been read.
    pub read: Option<ListCoverage>,
    pub now: Time,
}

/// How much of the list is in our copy.
#[derive(Clone, Copy, Debug)]
pub struct ListCoverage {
    /// Read whole, with no gap.
    pub whole: Span,
    /// When the last look at the list's newest entries began. Never before the end of `whole`.
    pub looked_at: Time,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum OrderId {
    Ours(TransactionId),
    /// A row of the merchant's that we do not track, by its id in `merchant_orders`.
    Theirs(i64),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OrderState {
    /// Pending, or expired: it was open for as long as its window.
    Open,
    /// Pending in the merchant's table, with no row of ours that could take a payment yet.
    Undiscovered,
    /// Marked paid or refunded. `seen` if we knew it while it was still unpaid.
    Paid { seen: bool },
    /// In a word that we do not know, which may mean paid, or gone on to another reference.
    Unknown,
    /// Failed or cancelled by the app.
    Closed,
    /// A person has said that it was not paid.
    RuledOut,
    /// A row that cannot be read, so any payment may be its own.
    Unreadable,
}

#[derive(Clone, Debug)]
pub struct Order {
    pub id: OrderId,
    pub state: OrderState,
    pub owns_payment: bool,
    /// Its row with us has no final status yet.
    pub pending: bool,
    pub refunded: bool,
    /// A person gave it its status.
    pub resolved: bool,
    pub amount: Option<Amount>,
    pub name: Option<Box<str>>,
    pub created_at: Time,
    /// When it was seen to come to a number that has other orders, if that was after it was made.
    pub numbered_at: Option<Time>,
    pub expires_at: Option<Time>,
    /// When we saw that it had left pending.
    pub left_at: Option<Time>,
    /// When we learned its present terms. Only a later reading can show that it has no payment.
    pub known_at: Option<Time>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PaymentState {
    Paid,
    Refunded,
    /// It may yet be paid: until then, or for good.
    Unfinished(Option<Time>),
    UnknownStatus,
}

#[derive(Clone, Debug)]
pub struct Payment {
    pub id: PaymentId,
    pub state: PaymentState,
    pub figures: Figures,
    pub name: Option<Box<str>>,
    /// When the first order with that name was made. `weigh` fills it in from `Facts::names`.
    pub named_order_at: Option<Time>,
    /// When it was made; if Singapay does not say, when we first saw it.
    pub at: Time,
    pub dated: bool,
}

#[derive(Clone, Debug)]
pub struct OwnedPayment {
    pub id: PaymentId,
    pub figures: Figures,
    pub at: Time,
    /// Its owner's claim rules out any other's: see [`super::Ownership::firm`].
    pub firm: bool,
}

/// When a name first appeared on the number.
#[derive(Clone, Copy, Debug, Default)]
pub struct NameFirstSeen {
    pub by_a_payment: Option<Time>,
    pub by_an_order: Option<Time>,
}

impl Facts {
    /// Puts them in the order that the rules need, and gives each payment what `names` says of it.
    pub(super) fn sorted(mut self) -> Self {
        self.orders.sort_unstable_by_key(|order| (order.created_at, order.id));
        self.payments.sort_unstable_by_key(|payment| (payment.at, payment.id));
        for payment in &mut self.payments {
            let first_seen = payment.name.as_ref().and_then(|name| self.names.get(name));
            payment.named_order_at = first_seen.and_then(|first_seen| first_seen.by_an_order);
        }
        self
    }
}

impl OrderState {
    /// Of a row of ours. `meaning` is their row's, once another hand has taken it out of pending.
    pub fn of_ours(
        status: Status,
        meaning: Option<MappedStatus>,
        seen: bool,
        resolved: bool,
        readable: bool,
    ) -> Self {
        match (status, meaning) {
            (Status::Success | Status::Refunded, _) => Self::Paid { seen },
            (_, Some(MappedStatus::Success)) => Self::Paid { seen },
            _ if resolved => Self::RuledOut,
            (Status::Failed | Status::Cancelled, _) => Self::Closed,
            (Status::Pending, _) if !readable => Self::Undiscovered,
            (_, Some(MappedStatus::Refunded)) => Self::Paid { seen },
            (_, Some(MappedStatus::Closed)) => Self::Closed,
            (_, Some(MappedStatus::Other)) => Self::Unknown,
            (_, None | Some(MappedStatus::Pending | MappedStatus::Expired)) => Self::Open,
        }
    }

    /// Of a row of the merchant's that we do not track.
    pub fn of_theirs(meaning: MappedStatus, readable: bool) -> Self {
        match (meaning, readable) {
            (MappedStatus::Closed, true) => Self::Closed,
            (MappedStatus::Closed, false) => Self::RuledOut,
            (_, false) => Self::Unreadable,
            (MappedStatus::Pending, _) => Self::Undiscovered,
            (MappedStatus::Expired, _) => Self::Open,
            (MappedStatus::Success | MappedStatus::Refunded, _) => Self::Paid { seen: false },
            (MappedStatus::Other, _) => Self::Unknown,
        }
    }
}

impl Order {
    pub fn window(&self) -> Span {
        window(Some(self.created_at), self.expires_at.into_iter().chain(self.left_at).min())
    }

    pub fn start(&self) -> Time {
        self.window().from
    }

    /// `None` while the window has no end.
    pub fn end(&self) -> Option<Time> {
        self.expires_at.or(self.left_at).map(|_| self.window().to)
    }

    /// For an order that is marked paid: every payment that the app may have marked it for. An app
    /// gives a payment to its oldest debt however long ago that was due, so the expiry sets no
    /// limit, but for a payer who is more than the lists' twelve months behind.
    pub fn reach(&self) -> Span {
        let window = self.window();
        let Some(marked_by) = self.left_at.map(|at| at + SKEW) else { return window };
        // One that was marked before it was made is dated in the wrong zone.
        let from = if self.created_at > marked_by { self.earliest() } else { window.from };
        Span { from, to: marked_by.min(window.to + LIST_RETENTION) }
    }

    pub fn is_marked_paid(&self) -> bool {
        matches!(self.state, OrderState::Paid { .. })
    }

    /// A VA that bears an order's name was made for that order, so no earlier one was paid on it.
    /// An order that is marked paid is the exception: the app may have given it the money anyway.
    pub(super) fn takes_names_until(&self) -> Time {
        if self.is_marked_paid() { Time::MAX_UTC } else { self.created_at }
    }

    pub fn holds(&self, at: Time) -> bool {
        self.window().contains(at)
    }

    pub fn fits(&self, figures: &Figures) -> bool {
        figures.pay(self.amount)
    }

    pub(super) fn had_its_number(&self, at: Time) -> bool {
        self.numbered_at.is_none_or(|since| since <= at + SKEW)
    }

    /// How early its payment could be, were its time stored in the wrong zone.
    pub fn earliest(&self) -> Time {
        self.created_at - WRONG_ZONE
    }
}

impl Payment {
    pub(super) fn bears_name_of(&self, order: &Order) -> bool {
        self.name.is_some() && self.name == order.name
    }

    pub(super) fn is_named_for_an_order_after(&self, at: Time) -> bool {
        self.named_order_at > Some(at)
    }

    /// Even if it has been refunded since.
    pub fn was_paid(&self) -> bool {
        matches!(self.state, PaymentState::Paid | PaymentState::Refunded)
    }
}

/// Of `orders`, in order of creation, the newest made before `at`: several, if they were made at
/// the same moment.
pub(super) fn newest_before(orders: &[Order], at: Time) -> std::ops::Range<usize> {
    let end = orders.partition_point(|order| order.created_at <= at);
    let newest = orders[..end].last().map(|order| order.created_at);
    orders[..end].partition_point(|order| Some(order.created_at) < newest)..end
}
