//! Pairs the orders and the entries that share one reference, VA number or link.
//!
//! Matching asks whose a payment must be. This asks whether the books can be right, so it takes the
//! likeliest reading: a payment is for the newest order that it fits.

use std::{
    cmp::Reverse,
    collections::{BinaryHeap, HashMap},
    time::Duration,
};

use super::{
    facts::{
        Listed, Order,
        OrderState::{self, *},
    },
    line::Line,
};
use crate::model::{
    Time,
    kind::Kind,
    margins::{LATE, WRONG_ZONE},
    span::Span,
    status::Status::{self, Success},
};

#[derive(Clone, Copy, PartialEq)]
enum Fit {
    InWindow,
    /// Late, or early by a time zone.
    Near,
    NearForAnyAmount,
}

/// Each in turn pairs what is still free. Those that find nothing wrong go first, but an unpaid
/// order's window holds a payment before a paid order can reach it from outside its own.
const PASSES: [(&[OrderState], Status, Fit); 10] = [
    (&[Refunded], Status::Refunded, Fit::InWindow),
    (&[Paid], Success, Fit::InWindow),
    (&[Unknown], Success, Fit::InWindow),
    (&[Refunded], Success, Fit::InWindow),
    (&[Open], Success, Fit::InWindow),
    (&[Closed, Superseded], Success, Fit::InWindow),
    (&[Paid, Unknown], Success, Fit::Near),
    (&[Paid], Status::Refunded, Fit::Near),
    (&[Paid], Success, Fit::NearForAnyAmount),
    (&[Paid], Status::Refunded, Fit::NearForAnyAmount),
];

struct Pairing {
    kind: Kind,
    /// Both are oldest first.
    orders: Vec<Order>,
    entries: Vec<Listed>,
    entry_of: Vec<Option<usize>>,
    is_taken: Vec<bool>,
}

/// Every order is on one line, and so is every entry that moved money or may yet.
pub fn pair(kind: Kind, mut orders: Vec<Order>, mut entries: Vec<Listed>) -> Vec<Line> {
    orders.sort_by_key(Order::start);
    entries.sort_by(|a, b| (a.at(), a.id.as_str()).cmp(&(b.at(), b.id.as_str())));
    let (entry_of, is_taken) = (vec![None; orders.len()], vec![false; entries.len()]);
    let mut pairing = Pairing { kind, orders, entries, entry_of, is_taken };
    pairing.keep_owners();
    for (states, status, fit) in PASSES {
        pairing.pass(states, status, fit);
    }
    let extras = pairing.place_the_rest();
    pairing.lines(&extras)
}

impl Pairing {
    fn link(&mut self, order: usize, entry: usize) {
        (self.entry_of[order], self.is_taken[entry]) = (Some(entry), true);
    }

    fn keep_owners(&mut self) {
        let (mut ours, mut theirs) = (HashMap::new(), HashMap::new());
        for (index, Order { key, .. }) in self.orders.iter().enumerate() {
            ours.extend(key.transaction_id.map(|id| (id, index)));
            theirs.extend(key.merchant_row.clone().map(|row| (row, index)));
        }
        for entry in 0..self.entries.len() {
            let owner = &self.entries[entry].owner;
            let by_row = owner.merchant_row.as_ref().and_then(|row| theirs.get(row));
            let order = owner.transaction_id.and_then(|id| ours.get(&id)).or(by_row);
            if let Some(&order) = order.filter(|order| self.entry_of[**order].is_none()) {
                self.link(order, entry);
            }
        }
    }

    /// When a payment can be the order's. Only an invoice's reference does not say so itself.
    fn reach(&self, order: &Order, fit: Fit) -> Span {
        let (from, to) = match fit {
            _ if !self.kind.is_invoice() => (None, None),
            Fit::InWindow => (Some(Duration::ZERO), order.end()),
            _ if self.kind.reuses_reference() => {
                (Some(WRONG_ZONE), order.end().map(|at| at + LATE))
            }
            _ => (Some(WRONG_ZONE), None),
        };
        Span {
            from: from.map_or(Time::MIN_UTC, |lead| order.start() - lead),
            to: to.unwrap_or(Time::MAX_UTC),
        }
    }

    /// On an invoice the newest order is the likeliest, but the one that ends first leaves the
    /// fewest without. Any other reference is the first order's to name it.
    fn pass(&mut self, states: &[OrderState], status: Status, fit: Fit) {
        let likeliest =
            if self.kind.is_invoice() { |_: &Order| Time::MAX_UTC } else { Order::start };
        let mut links = self.sweep(states, status, fit, likeliest);
        if !links.is_empty() && self.orders.len() > 1 {
            let by_end =
                self.sweep(states, status, fit, |order| order.end().unwrap_or(Time::MAX_UTC));
            links = if by_end.len() > links.len() { by_end } else { links };
        }
        links.into_iter().for_each(|(order, entry)| self.link(order, entry));
    }

    /// Each entry in turn takes the order with the lowest `rank`, and of those the newest.
    fn sweep(
        &self,
        states: &[OrderState],
        status: Status,
        fit: Fit,
        rank: fn(&Order) -> Time,
    ) -> Vec<(usize, usize)> {
        let reach = |order: usize| self.reach(&self.orders[order], fit);
        let (mut begun, mut next, mut links) = (HashMap::<_, BinaryHeap<_>>::new(), 0, Vec::new());
        for (index, entry) in self.entries.iter().enumerate() {
            if self.is_taken[index] || entry.status != Some(status) {
                continue;
            }
            while let Some(order) = self.orders.get(next)
                && entry.at().is_none_or(|at| reach(next).from <= at)
            {
                if self.entry_of[next].is_none() && states.contains(&order.state) {
                    let amount = order.amount.filter(|_| fit != Fit::NearForAnyAmount);
                    begun.entry(amount).or_default().push((Reverse(rank(order)), next));
                }
                next += 1;
            }
            let any = (fit == Fit::NearForAnyAmount).then_some(None);
            let best = entry.figures.expectations_met().chain(any).filter_map(|amount| {
                let waiting = begun.get_mut(&amount)?;
                while Some(reach(waiting.peek()?.1).to) < entry.at() {
                    waiting.pop();
                }
                Some((*waiting.peek()?, amount))
            });
            if let Some(((_, order), amount)) = best.max_by_key(|(best, _)| *best) {
                begun.entry(amount).or_default().pop();
                links.push((order, index));
            }
        }
        links
    }

    /// Gives each payment that is left to the newest order before it, if it can be that order's.
    /// Returns those that are an order's second, with that order.
    fn place_the_rest(&mut self) -> HashMap<usize, usize> {
        let mut extras = HashMap::new();
        for index in 0..self.entries.len() {
            let entry = &self.entries[index];
            let at = entry.at().unwrap_or(Time::MAX_UTC);
            let newest = self.orders.partition_point(|order| order.start() <= at).saturating_sub(1);
            let Some(order) = self.orders.get(newest) else { break };
            let can_be_its = self.reach(order, Fit::InWindow).contains(at)
                || self.reach(order, Fit::Near).contains(at) && entry.figures.pay(order.amount);
            if self.is_taken[index] || !entry.is_paid() || !can_be_its {
                continue;
            }
            match self.entry_of[newest] {
                None => self.link(newest, index),
                Some(first) if self.entries[first].is_paid() => _ = extras.insert(index, newest),
                Some(_) => {}
            }
        }
        extras
    }

    fn lines(mut self, extras: &HashMap<usize, usize>) -> Vec<Line> {
        // What Singapay says instead. A failed attempt at an invoice says nothing of the invoice.
        let kind = self.kind;
        let says =
            |entry: &Listed| !entry.is_paid() && (!kind.is_invoice() || entry.status.is_none());
        let mut unpaid = Vec::from_iter(
            (0..self.entries.len()).filter(|it| !self.is_taken[*it] && says(&self.entries[*it])),
        );
        unpaid.sort_by_key(|it| self.entries[*it].is_unfinished());
        for order in 0..self.orders.len() {
            let reach = self.reach(&self.orders[order], Fit::InWindow);
            let is_its = |it: &usize| self.entries[*it].at().is_none_or(|at| reach.contains(at));
            if self.entry_of[order].is_none()
                && let Some(found) = unpaid.iter().rposition(is_its)
            {
                self.link(order, unpaid.remove(found));
            }
        }

        let mut entries = Vec::from_iter(self.entries.into_iter().map(Some));
        let mut lines = Vec::new();
        for index in (0..entries.len()).filter(|index| !self.is_taken[*index]) {
            let entry = entries[index].take().filter(|it| it.is_paid() || it.is_unfinished());
            let order = extras.get(&index).map(|order| self.orders[*order].clone());
            if entry.is_some() {
                lines.push(Line { kind, is_extra: order.is_some(), order, entry });
            }
        }
        lines.extend(self.orders.into_iter().zip(self.entry_of).map(|(order, entry)| Line {
            kind,
            order: Some(order),
            entry: entry.and_then(|entry| entries[entry].take()),
            is_extra: false,
        }));
        lines
    }
}
