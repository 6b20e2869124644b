//! An order and its entry, or either alone, and what that amounts to.

use std::time::Duration;

use super::{
    days::Days,
    facts::{Listed, Order, OrderState},
    finding::FindingType,
};
use crate::model::{Time, kind::Kind, money::Figures, status::Status};

/// A payment that is younger may still have its webhook on the way.
const WEBHOOKS_GRACE: Duration = Duration::from_secs(15 * 60);

#[derive(Clone, Debug)]
pub struct Line {
    pub kind: Kind,
    pub order: Option<Order>,
    pub entry: Option<Listed>,
    /// The order has another payment, on another line.
    pub is_extra: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    /// Both sides say that the money moved, or neither does.
    Agrees,
    /// One side has yet to end it, or Singapay's word or amount cannot be read.
    InFlight,
    Finding(FindingType),
}

impl Line {
    pub fn class(&self, now: Time) -> Class {
        let (order, entry) = (self.order.as_ref(), self.entry.as_ref());
        let state = order.map(|order| order.state);
        let Some(payment) = self.payment() else {
            let is_under_way = entry.is_some_and(|entry| match entry.status {
                // An app may call a payout done as soon as Singapay has accepted it.
                Some(Status::Pending) => self.kind.is_payout(),
                status => status.is_none(),
            });
            return match state {
                _ if is_under_way => Class::InFlight,
                Some(OrderState::Paid) => Class::Finding(FindingType::NotPaidAtSingapay),
                _ => Class::Agrees,
            };
        };
        let fits = payment.figures.pay(order.and_then(|order| order.amount));
        let is_recent = self.kind.is_listed() && payment.at() > Some(now - WEBHOOKS_GRACE);
        Class::Finding(match state {
            _ if payment.is_claimed && (order.is_none() || self.is_extra) => return Class::Agrees,
            None => FindingType::NoOrder,
            Some(_) if self.is_extra => FindingType::PaidTwice,
            Some(OrderState::Paid | OrderState::Unknown) if fits => return Class::Agrees,
            Some(OrderState::Paid | OrderState::Unknown)
                if payment.figures == Figures::default() =>
            {
                return Class::InFlight;
            }
            Some(OrderState::Paid | OrderState::Unknown) => FindingType::AmountDiffers,
            Some(OrderState::Open) if is_recent => return Class::InFlight,
            Some(_) => FindingType::OrderNotPaid,
        })
    }

    pub fn payment(&self) -> Option<&Listed> {
        self.entry.as_ref().filter(|entry| entry.is_paid())
    }

    /// The order, if the merchant's books count it as paid by this line.
    pub fn booked(&self) -> Option<&Order> {
        self.order.as_ref().filter(|order| match order.state {
            _ if self.is_extra => false,
            OrderState::Unknown => self.payment().is_some(),
            state => state == OrderState::Paid,
        })
    }

    /// Both sides of a line count on one day: its payment's, or with none its order's. An order
    /// that is paid after midnight therefore leaves neither day out of balance.
    pub fn time(&self) -> Option<Time> {
        let listed_at = |entry: Option<&Listed>| entry?.listed_at;
        listed_at(self.payment()).or(self.ordered_at()).or(listed_at(self.entry.as_ref()))
    }

    pub fn counts_in(&self, days: Days) -> bool {
        self.time().is_some_and(|at| days.holds(at))
    }

    /// An order or an entry of these days is checked, whichever day it counts on.
    pub fn concerns(&self, days: Days) -> bool {
        let listed_at = self.entry.as_ref().and_then(|entry| entry.listed_at);
        self.ordered_at().into_iter().chain(listed_at).any(|at| days.holds(at))
    }

    pub fn reference(&self) -> &str {
        let of_entry =
            self.entry.as_ref().map(|entry| &entry.reference).filter(|it| !it.is_empty());
        of_entry.or(self.order.as_ref().map(|order| &order.reference)).map_or("", String::as_str)
    }

    fn ordered_at(&self) -> Option<Time> {
        self.order.as_ref()?.created_at
    }
}
