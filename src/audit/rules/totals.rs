//! Each kind's money on both sides, and where every rupiah of the difference comes from.

use std::collections::BTreeMap;

use serde::Serialize;

use super::{
    finding::FindingType,
    line::{Class, Line},
    records::PaymentRecord,
};
use crate::model::{kind::Kind, money::Amount};

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct Side {
    pub count: u64,
    pub amount: Amount,
    /// On the merchant's side, the fees of the payments that its orders account for.
    pub fee: Amount,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, strum::Display)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum Reason {
    InFlight,
    /// The order's amount is Singapay's gross figure.
    FeeInAmount,
    /// A payout with no order, to one of the merchant's own accounts.
    Withdrawal,
    /// It would be a finding, had all been read.
    Unchecked,
    #[serde(untagged)]
    #[strum(transparent)]
    Finding(FindingType),
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Share {
    pub reason: Reason,
    pub count: u64,
    pub amount: Amount,
}

#[derive(Clone, Debug, Serialize)]
pub struct Total {
    pub kind: Kind,
    pub ours: Side,
    pub singapay: Side,
    /// Singapay's amount less ours, which is the sum of `explained_by`.
    pub difference: Amount,
    pub explained_by: Vec<Share>,
    /// Entries that were taken for a link's payment seen again, and are on neither side.
    pub twins: u64,
}

#[derive(Default)]
pub struct Totals(BTreeMap<Kind, Total>);

impl Line {
    /// What the merchant's books count, and what Singapay moved.
    fn amounts(&self) -> (Option<Amount>, Option<Amount>) {
        let moved = self.payment().map(|payment| payment.amount().unwrap_or_default());
        let said = self.entry.as_ref().and_then(PaymentRecord::amount);
        (self.booked().map(|order| order.amount.or(said).unwrap_or_default()), moved)
    }

    pub fn difference(&self) -> Amount {
        let (booked, moved) = self.amounts();
        moved.unwrap_or_default().minus(booked.unwrap_or_default())
    }
}

impl Totals {
    pub fn of(&mut self, kind: Kind) -> &mut Total {
        let (ours, singapay, difference, explained_by, twins) = Default::default();
        self.0.entry(kind).or_insert(Total {
            kind,
            ours,
            singapay,
            difference,
            explained_by,
            twins,
        })
    }

    pub fn add(&mut self, line: &Line, class: Class, is_checked: bool) {
        if class == Class::Agrees && line.entry.as_ref().is_some_and(|entry| entry.is_claimed) {
            return;
        }
        let (total, (booked, moved)) = (self.of(line.kind), line.amounts());
        let fee = line.payment().and_then(|payment| payment.fee).unwrap_or_default();
        for (side, amount) in [(&mut total.ours, booked), (&mut total.singapay, moved)] {
            if let Some(amount) = amount {
                let (amount, fee) = (side.amount.plus(amount), side.fee.plus(fee));
                *side = Side { count: side.count + 1, amount, fee };
            }
        }
        let amount = line.difference();
        let reason = match class {
            Class::Finding(_) if !is_checked => Reason::Unchecked,
            Class::Finding(r#type) => Reason::Finding(r#type),
            _ if amount == Amount::default() => return,
            Class::InFlight => Reason::InFlight,
            Class::Withdrawal => Reason::Withdrawal,
            Class::Agrees => Reason::FeeInAmount,
        };
        total.difference = total.difference.plus(amount);
        match total.explained_by.binary_search_by_key(&reason, |share| share.reason) {
            Ok(at) => {
                let share = &mut total.explained_by[at];
                (share.count, share.amount) = (share.count + 1, share.amount.plus(amount));
            }
            Err(at) => total.explained_by.insert(at, Share { reason, count: 1, amount }),
        }
    }

    pub fn into_vec(self) -> Vec<Total> {
        self.0.into_values().collect()
    }
}
