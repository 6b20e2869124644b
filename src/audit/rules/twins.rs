//! A link that was paid by VA, QRIS or e-wallet may be in that product's list too. Singapay does
//! not say whether it is, nor what the two entries would share.

use std::{
    collections::{BTreeSet, HashMap},
    hash::{BuildHasher, RandomState},
    time::Duration,
};

use super::records::PaymentRecord;
use crate::model::{Time, money::Amount, span::Span, window::window};

/// On a busy day some link is paid the same amount every minute, so this must be short.
const SAME_MOMENT: Duration = Duration::from_secs(5);

/// An account's paid attempts on links. Each stands for one other entry at most.
#[derive(Default)]
pub struct LinkPayments {
    /// Each one's amount, and its life: from when it was begun until it was paid.
    attempts: Vec<Option<(Amount, Span)>>,
    /// By the hash of the link's name, and of the attempt's.
    by_name: HashMap<u64, Vec<u32>>,
    by_time: BTreeSet<(Time, u32)>,
    hasher: RandomState,
}

impl LinkPayments {
    pub fn add<'a>(
        &mut self,
        names: impl Iterator<Item = &'a str>,
        amount: Amount,
        begun_at: Time,
        paid_at: Time,
    ) {
        let index = self.attempts.len() as u32;
        self.attempts.push(Some((amount, window(Some(begun_at), Some(paid_at)))));
        names.for_each(|name| {
            self.by_name.entry(self.hasher.hash_one(name)).or_default().push(index)
        });
        self.by_time.extend([(begun_at, index), (paid_at, index)]);
    }

    /// Which of `entries`, none of which has an order, are link payments seen again. If any goes by
    /// a link's name, then Singapay names them, and the time alone proves nothing.
    pub fn twins(mut self, entries: &[&PaymentRecord]) -> Vec<bool> {
        let by_name = Vec::from_iter(entries.iter().map(|entry| {
            let hash = entry.name.as_deref().map(|name| self.hasher.hash_one(name));
            let named = hash.and_then(|hash| self.by_name.get(&hash)).into_iter().flatten();
            take(&mut self.attempts, named.copied(), entry)
        }));
        if by_name.contains(&true) {
            return by_name;
        }
        Vec::from_iter(entries.iter().map(|entry| {
            let times = entry.listed_at.into_iter().chain(entry.made_at);
            let near = times.flat_map(|at| {
                self.by_time.range((at - SAME_MOMENT, 0)..(at + SAME_MOMENT, u32::MAX))
            });
            take(&mut self.attempts, near.map(|(_, index)| *index), entry)
        }))
    }
}

fn take(
    attempts: &mut [Option<(Amount, Span)>],
    mut candidates: impl Iterator<Item = u32>,
    entry: &PaymentRecord,
) -> bool {
    let is_its = |(amount, life): &mut (Amount, Span)| {
        entry.figures.pay(Some(*amount)) && entry.at().is_some_and(|at| life.contains(at))
    };
    candidates.any(|index| attempts[index as usize].take_if(is_its).is_some())
}
