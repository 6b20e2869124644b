//! Tells a gateway that is failing from a transaction that is.

use std::{cell::RefCell, collections::HashMap};

use tokio::time::Instant;

use crate::model::{channel::AccountChannel, transaction::TransactionId};

const FAILURES: usize = 5;
const SUBJECTS: usize = 3;

/// What a request was about.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Subject {
    Transaction(TransactionId),
    /// The head of a list, which stands for its whole channel.
    List,
    /// The QRIS list, or another's past. Its failure says nothing against the rest of its channel.
    SideReading,
}

#[derive(Default)]
pub struct Breaker {
    channels: RefCell<HashMap<AccountChannel, Streak>>,
    overall: RefCell<Streak>,
}

/// The failures since the last success.
#[derive(Default)]
struct Streak {
    last_good: Option<Instant>,
    failures: usize,
    subjects: Vec<Subject>,
}

impl Streak {
    fn succeeded(&mut self, sent: Instant) {
        *self = Self { last_good: self.last_good.max(Some(sent)), ..Self::default() };
    }

    /// Time-outs come in last. One that a later request has outrun is no sign of an outage.
    fn failed(&mut self, subject: Subject, sent: Instant) {
        if self.last_good < Some(sent) {
            self.failures += 1;
            if self.subjects.len() < SUBJECTS
                && (subject == Subject::List || !self.subjects.contains(&subject))
            {
                self.subjects.push(subject);
            }
        }
    }

    fn is_long(&self) -> bool {
        self.failures >= FAILURES && self.subjects.len() >= SUBJECTS
    }
}

impl Breaker {
    pub fn succeeded(&self, channel: &AccountChannel, sent: Instant) {
        self.overall.borrow_mut().succeeded(sent);
        self.channels.borrow_mut().entry(channel.clone()).or_default().succeeded(sent);
    }

    /// Returns whether the channel should pause.
    pub fn failed(&self, channel: &AccountChannel, subject: Subject, sent: Instant) -> bool {
        if subject == Subject::SideReading {
            return false;
        }
        let (mut overall, mut channels) = (self.overall.borrow_mut(), self.channels.borrow_mut());
        let own = channels.entry(channel.clone()).or_default();
        overall.failed(subject, sent);
        own.failed(subject, sent);
        own.is_long() || overall.is_long() && own.subjects.len() > 1
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{kind::Kind, transaction::AccountId};

    fn fail(breaker: &Breaker, kind: Kind, id: i64) -> bool {
        breaker.failed(
            &AccountChannel { kind, account: AccountId::default() },
            Subject::Transaction(TransactionId(id)),
            Instant::now(),
        )
    }

    #[test]
    fn one_transaction_never_trips_it_even_beside_a_failing_kind() {
        let breaker = Breaker::default();
        let trips: Vec<_> = (1..=5).map(|id| fail(&breaker, Kind::Card, id)).collect();
        assert_eq!(trips, [false, false, false, false, true]);
        assert!((0..20).all(|_| !fail(&breaker, Kind::Va, 9)));
    }

    #[test]
    fn time_outs_that_a_success_has_outrun_do_not_count() {
        let (breaker, sent) = (Breaker::default(), Instant::now());
        let channel = AccountChannel { kind: Kind::Card, account: AccountId::default() };
        breaker.succeeded(&channel, Instant::now());
        assert!((0..20).all(|id| !breaker.failed(
            &channel,
            Subject::Transaction(TransactionId(id)),
            sent
        )));
    }
}
