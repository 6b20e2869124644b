//! What a row's status may become, and who may make it so. The daemon and its commands set a
//! status nowhere else.
//!
//! `docs/transactions.md` has the same table in words, and a test holds the two together.

use self::Party::*;
use super::{
    Time,
    status::Status::{self, *},
    transaction::Transaction,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display)]
pub enum Party {
    /// By an answer: see `decide`.
    Singapay,
    /// By a change to the merchant's row: see `follow`.
    #[strum(to_string = "your table")]
    Source,
    #[strum(to_string = "`resolve`")]
    Operator,
    /// By SQL of its own, which the trigger `on_outside_write` records and never refuses.
    #[strum(to_string = "your app")]
    App,
}

const FINAL: &[Status] = &[Success, Failed, Cancelled, Expired, Refunded];
const ANY: &[Status] = &[Pending, Success, Failed, Cancelled, Expired, Refunded];

/// Who, from, to, and what must be true of the row.
type Transition = (Party, &'static [Status], &'static [Status], fn(&Transaction) -> bool);

#[rustfmt::skip]
const TRANSITIONS: [Transition; 8] = [
    (Singapay, &[Pending],          FINAL,       always),
    (Singapay, &[Expired],          &[Success],  Transaction::has_singapays_status),
    (Singapay, &[Success],          &[Refunded], Transaction::has_singapays_status),
    (Source,   &[Pending, Expired], &[Success],  always),
    (Source,   &[Success],          &[Refunded], singapay_refunded_it),
    (Source,   FINAL,               &[Pending],  always),
    (Operator, ANY,                 FINAL,       always),
    (App,      ANY,                 ANY,         always),
];

fn always(_: &Transaction) -> bool {
    true
}

fn singapay_refunded_it(row: &Transaction) -> bool {
    row.gateway_status == Some(Refunded)
}

impl Transaction {
    /// Returns whether the status changed: it does not if the table has no such line.
    pub fn change_status(&mut self, status: Status, by: Party, now: Time) -> bool {
        let allowed = TRANSITIONS.iter().any(|(party, from, to, holds)| {
            *party == by && from.contains(&self.status) && to.contains(&status) && holds(self)
        });
        if !allowed || self.status == status {
            return false;
        }
        self.status = status;
        self.resolved_at = None;
        self.settled_at = status.is_final().then_some(now);
        if let Some(source_link) = &mut self.source_link {
            source_link.write_due_at = self.settled_at;
            (source_link.write_from, source_link.write_attempts) = (None, 0);
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{kind::Kind, testing::*};

    #[test]
    fn the_manual_has_the_same_table() {
        let words = |statuses: &[Status]| match statuses {
            ANY => "any".into(),
            FINAL => "any final".into(),
            _ => Vec::from_iter(statuses.iter().map(|status| format!("`{status}`"))).join(", "),
        };
        let manual = include_str!("../../docs/transactions.md").lines();
        let table = manual.skip_while(|line| !line.starts_with("| who | from | to |")).skip(2);
        let documented = (table.take_while(|line| !line.is_empty())).map(|line| {
            Vec::from_iter(line.split('|').skip(1).take(3).map(|cell| cell.trim().to_owned()))
        });
        let coded = TRANSITIONS.map(|(by, from, to, _)| [by.to_string(), words(from), words(to)]);
        assert_eq!(Vec::from_iter(documented), coded);
    }

    #[test]
    fn singapay_changes_no_status_that_somebody_else_gave() {
        for (&from, &to) in FINAL.iter().flat_map(|from| ANY.iter().map(move |to| (from, to))) {
            let mut row = pending(Kind::Card);
            assert!(row.change_status(from, Operator, at(1)));
            assert!(!row.change_status(to, Singapay, at(2)), "{from} to {to}");
            assert_eq!((row.status, row.settled_at), (from, Some(at(1))));
        }
    }
}
