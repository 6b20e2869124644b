//! The merchant's table as time passes: what its app does to it, and what the daemon has written.

use super::history::{Credits, History, Word};

pub struct Books<'a> {
    history: &'a History,
    now: i64,
    /// For each order, made yet or not.
    pub words: Vec<Word>,
    paid: Vec<Option<Paid>>,
    /// When the daemon has looked.
    pub looks: Vec<i64>,
    /// The orders whose booking by the daemon made the paid orders outnumber the payments.
    pub overbooked: Vec<usize>,
}

#[derive(Clone, Copy, PartialEq)]
enum Paid {
    /// In monthly billing this is cash, which needs no payment at Singapay.
    ByStaff,
    ByAppOrDaemon,
    /// The app credited it at this time, with money that the daemon had booked already.
    AgainByApp(i64),
}

enum Deed {
    Mark(usize, Word),
    Credit(usize),
}

impl<'a> Books<'a> {
    pub fn new(history: &'a History) -> Self {
        let count = history.orders.len();
        Self {
            history,
            now: i64::MIN,
            words: vec![Word::Pending; count],
            paid: vec![None; count],
            looks: Vec::new(),
            overbooked: Vec::new(),
        }
    }

    /// Does what the app and its staff have done by `now`, when the daemon looks.
    pub fn pass_time(&mut self, now: i64) {
        let History { orders, billing, .. } = self.history;
        let marks = orders.iter().enumerate().flat_map(|(index, order)| {
            order.marks.iter().map(move |(at, word)| (*at, Deed::Mark(index, *word)))
        });
        let webhooks = billing.iter().flat_map(|billing| &billing.webhooks);
        let deeds = marks.chain(webhooks.map(|(at, payment)| (*at, Deed::Credit(*payment))));
        let mut deeds = Vec::from_iter(deeds.filter(|(at, _)| self.now < *at && *at <= now));
        deeds.sort_by_key(|(at, _)| *at);
        for (at, deed) in deeds {
            self.now = at;
            match deed {
                Deed::Mark(order, word) => {
                    self.words[order] = self.words[order].marked(word);
                    if self.words[order] == Word::Paid {
                        self.paid[order].get_or_insert(Paid::ByStaff);
                    }
                }
                Deed::Credit(payment) => self.credit(payment),
            }
        }
        self.now = now;
        self.looks.push(now);
    }

    fn credit(&mut self, payment: usize) {
        let History { orders, payments, billing, .. } = self.history;
        let (meant, amount) = (payments[payment].order, self.history.amount_of(&payments[payment]));
        let mut unpaid = (0..orders.len()).filter(|index| {
            orders[*index].made <= self.now
                && orders[*index].amount == amount
                && self.paid[*index].is_none()
        });
        let chosen = match billing.as_ref().unwrap().credits {
            Credits::Oldest => unpaid.next(),
            Credits::Newest => unpaid.next_back(),
            Credits::Meant => unpaid.find(|index| *index == meant),
        };
        if let Some(order) = chosen {
            let is_again = self.money_left(amount, |_| true) < 1;
            self.words[order] = Word::Paid;
            self.paid[order] =
                Some(if is_again { Paid::AgainByApp(self.now) } else { Paid::ByAppOrDaemon });
        }
    }

    /// The daemon has written `word`. For a success, `payment` is the one that it named.
    pub fn write(&mut self, order: usize, word: Word, payment: Option<usize>) {
        self.words[order] = word;
        let Some(payment) = payment.filter(|_| word == Word::Paid) else { return };
        // It cannot undo the app's mistake, and need not make up for one that it saw beforehand.
        let paid_at = self.history.payments[payment].at;
        let was_not_seen = |at| !self.looks.iter().any(|look| (at..paid_at).contains(look));
        if self.money_left(self.history.orders[order].amount, was_not_seen) < 1 {
            self.overbooked.push(order);
        }
        self.paid[order] = Some(Paid::ByAppOrDaemon);
    }

    /// The payments of `amount` so far, less the orders that have been paid with them. Of those
    /// that the app credited with booked money, it counts the ones whose time `counts`.
    pub fn money_left(&self, amount: i64, counts: impl Fn(i64) -> bool) -> isize {
        let history = self.history;
        let payments =
            history.money().filter(|it| it.at <= self.now && history.amount_of(it) == amount);
        let paid = history.orders.iter().zip(&self.paid).filter(|(order, paid)| {
            order.amount == amount
                && match paid {
                    None | Some(Paid::ByStaff) => false,
                    Some(Paid::ByAppOrDaemon) => true,
                    Some(Paid::AgainByApp(at)) => counts(*at),
                }
        });
        payments.count().cast_signed() - paid.count().cast_signed()
    }
}
