//! An order and its entry, or either alone, and what that amounts to.

use std::{collections::HashSet, time::Duration};

use super::{
    days::Days,
    finding::{Circumstance, FindingType},
    records::{BooksState, OrderKey, OrderRecord, PaymentRecord},
};
use crate::model::{Time, kind::Kind, money::Figures, payee::BankAccount, status::Status};

/// What is younger may still have its webhook, its row or its entry on the way.
const GRACE: Duration = Duration::from_secs(15 * 60);

#[derive(Clone, Debug)]
pub struct Line {
    pub kind: Kind,
    pub order: Option<OrderRecord>,
    pub entry: Option<PaymentRecord>,
    /// The order has another payment, on another line.
    pub is_extra: bool,
    /// Set if none of the order's payments is for its amount.
    pub parts: Option<Parts>,
    /// Other orders that a finding on this line may really be about.
    pub rivals: Vec<OrderKey>,
    /// A paid order with the same name and amount, under another reference.
    pub repeats: Option<OrderKey>,
}

/// What an order's payments come to, against its amount.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Parts {
    Short,
    AddUp,
    Over,
}

/// What a line is judged by.
#[derive(Clone, Copy)]
pub struct Standard<'a> {
    pub now: Time,
    /// How long a payout that is marked done may stay unfinished.
    pub review_after: Duration,
    pub own_accounts: &'a [BankAccount],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    /// Both sides say that the money moved, or neither does.
    Agrees,
    /// One side has yet to end it, or Singapay's status or amount cannot be read.
    InFlight,
    /// A payout with no order, to one of the merchant's own accounts.
    Withdrawal,
    Finding(FindingType),
}

impl Line {
    pub fn class(&self, standard: Standard) -> Class {
        use BooksState::{Open, Paid, Unknown};
        let Some(payment) = self.payment() else { return self.class_with_no_payment(standard) };
        let order = self.order.as_ref();
        let fits = payment.figures.pay(order.and_then(|order| order.amount));
        let is_recent = self.is_recent(standard.now);
        Class::Finding(match order.map(|order| order.state) {
            _ if payment.is_claimed && (order.is_none() || self.is_extra) => return Class::Agrees,
            None if self.may_be_to_own_account(standard)
                && payment.payee.payee_is_own == Some(true) =>
            {
                return Class::Withdrawal;
            }
            None if is_recent && !self.kind.is_payout() => return Class::InFlight,
            None => FindingType::NoOrder,
            Some(_) if self.is_extra && self.parts.is_none() => FindingType::PaidTwice,
            Some(_) if fits && self.repeats.is_some() => FindingType::PaidTwice,
            Some(Paid | Unknown) if fits => return Class::Agrees,
            Some(Paid | Unknown) if payment.figures == Figures::default() => {
                return Class::InFlight;
            }
            Some(Paid | Unknown) => FindingType::AmountDiffers,
            Some(Open) if is_recent => return Class::InFlight,
            Some(_) => FindingType::OrderNotPaid,
        })
    }

    fn class_with_no_payment(&self, Standard { now, review_after, .. }: Standard) -> Class {
        let is_booked = self.booked().is_some();
        let is_overdue = is_booked && self.time().is_some_and(|at| at + review_after <= now);
        match self.entry.as_ref().map(|entry| entry.status) {
            Some(None) => Class::InFlight,
            // An app may call a payout done as soon as Singapay has accepted it.
            Some(Some(Status::Pending)) if self.kind.is_payout() => match is_overdue {
                true => Class::Finding(FindingType::PayoutStuck),
                false => Class::InFlight,
            },
            _ if !is_booked => Class::Agrees,
            None if self.is_recent(now) => Class::InFlight,
            _ => Class::Finding(FindingType::NotPaidAtSingapay),
        }
    }

    pub fn is_recent(&self, now: Time) -> bool {
        let at = self.payment().map_or(self.ordered_at(), PaymentRecord::at);
        self.kind.is_listed() && at.is_some_and(|at| now - GRACE < at && at < now + GRACE)
    }

    /// By its last digits, or for want of them.
    pub fn may_be_to_own_account(&self, standard: Standard) -> bool {
        let digits = self.payment().and_then(|payment| payment.payee.payee_digits.as_ref());
        let may_be = |own: &BankAccount| digits.is_none_or(|digits| own.last_digits() == *digits);
        self.kind.is_payout() && standard.own_accounts.iter().any(may_be)
    }

    /// Whether a finding on it is about this order and no other.
    pub fn is_certain(&self) -> bool {
        self.rivals.is_empty()
            && self.repeats.is_none()
            && !self.order.as_ref().is_some_and(|order| order.is_disputed)
    }

    /// Its order and the rivals, if it is not certain.
    pub fn candidates(&self) -> Vec<&OrderKey> {
        let all =
            self.order.iter().map(|order| &order.key).chain(&self.rivals).chain(&self.repeats);
        let mut seen = HashSet::new();
        all.filter(|key| !self.is_certain() && seen.insert(*key)).collect()
    }

    pub fn circumstance(&self) -> Option<Circumstance> {
        let is_refunded = self.order.as_ref().is_some_and(|it| it.state == BooksState::Refunded);
        match self.parts {
            _ if self.repeats.is_some() => Some(Circumstance::SameName),
            _ if is_refunded && !self.is_extra => Some(Circumstance::Refunded),
            Some(Parts::Short) => Some(Circumstance::Short),
            Some(Parts::AddUp) => Some(Circumstance::AddsUp),
            Some(Parts::Over) => Some(Circumstance::Over),
            None => None,
        }
    }

    pub fn payment(&self) -> Option<&PaymentRecord> {
        self.entry.as_ref().filter(|entry| entry.is_paid())
    }

    /// The order, if the merchant's books count it as paid by this line.
    pub fn booked(&self) -> Option<&OrderRecord> {
        self.order.as_ref().filter(|order| match order.state {
            _ if self.is_extra => false,
            BooksState::Unknown => self.payment().is_some(),
            state => state == BooksState::Paid,
        })
    }

    /// Both sides of a line count on one day: its entry's, or with none its order's. An order that
    /// is paid after midnight therefore leaves neither day out of balance.
    pub fn time(&self) -> Option<Time> {
        self.entry.as_ref().and_then(PaymentRecord::dated_at).or(self.ordered_at())
    }

    pub fn counts_in(&self, days: Days) -> bool {
        self.time().is_some_and(|at| days.holds(at))
    }

    pub fn is_of(&self, days: Days) -> bool {
        self.counts_in(days) || self.ordered_at().is_some_and(|at| days.holds(at))
    }

    pub fn is_due(&self) -> bool {
        self.order.as_ref().is_some_and(|order| order.is_due)
    }

    /// Whether a run of `days` checks it, whichever day it counts on.
    pub fn concerns(&self, days: Days) -> bool {
        self.is_of(days) || self.is_due()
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
