//! Makes the lines of one reference, VA number or link: each order with its payment, or either
//! alone.

use std::cmp::Ordering;

use super::{
    line::{Line, Parts},
    links::Links,
    records::{BooksState, OrderRecord, PaymentRecord},
    shared_number,
};
use crate::model::{Time, kind::Kind, money::Amount};

/// Every order is on a line, and so is every entry that moved money or may yet.
pub fn lines(
    kind: Kind,
    mut orders: Vec<OrderRecord>,
    mut entries: Vec<PaymentRecord>,
    now: Time,
) -> Vec<Line> {
    orders.sort_by_cached_key(|order| (order.created_at, order.key.name()));
    entries.sort_by(|a, b| (a.at(), a.id.as_str()).cmp(&(b.at(), b.id.as_str())));
    let mut links = Links {
        entries_of: vec![Vec::new(); orders.len()],
        is_taken: vec![false; entries.len()],
        ..Links::default()
    };
    match kind.is_invoice() {
        true => shared_number::link(kind, &orders, &entries, &mut links, now),
        false => link_by_reference(&orders, &entries, &mut links),
    }
    link_the_unpaid(kind, &orders, &entries, &mut links);

    let keys = |rivals: Option<&Vec<usize>>| {
        Vec::from_iter(rivals.into_iter().flatten().map(|rival| orders[*rival].key.clone()))
    };
    let line = |order: Option<usize>, entry: Option<usize>| Line {
        kind,
        order: order.map(|order| orders[order].clone()),
        entry: entry.map(|entry| entries[entry].clone()),
        rivals: keys(match entry.filter(|entry| entries[*entry].is_paid()) {
            Some(entry) => links.rivals_of_entry.get(&entry),
            None => order.and_then(|order| links.rivals_of_order.get(&order)),
        }),
        is_extra: false,
        parts: None,
        repeats: None,
    };
    let strays = (0..entries.len()).filter(|it| !links.is_taken[*it]);
    let strays = strays.filter(|it| entries[*it].is_paid() || entries[*it].is_unfinished());
    let mut lines = Vec::from_iter(strays.map(|entry| line(None, Some(entry))));
    for (order, its) in links.entries_of.iter().enumerate() {
        let parts = parts(&orders[order], its.iter().map(|entry| &entries[*entry]));
        lines.push(Line { parts, ..line(Some(order), its.first().copied()) });
        let extras = its.iter().skip(1).map(|entry| line(Some(order), Some(*entry)));
        lines.extend(extras.map(|extra| Line { is_extra: true, parts, ..extra }));
    }
    lines
}

/// The reference names one transaction. Of the orders that name it too, one that explains it goes
/// first, and then the oldest.
fn link_by_reference(orders: &[OrderRecord], entries: &[PaymentRecord], links: &mut Links) {
    use BooksState::{Open, Paid, Refunded, Unknown};
    for (index, entry) in entries.iter().enumerate().filter(|(_, entry)| entry.is_paid()) {
        let fits = |order: usize| entry.figures.pay(orders[order].amount);
        let best = (0..orders.len()).min_by_key(|order| {
            let rank =
                [Paid, Unknown, Refunded, Open].iter().position(|it| *it == orders[*order].state);
            (!links.is_free(*order), !fits(*order), rank.unwrap_or(usize::MAX))
        });
        let Some(best) = best else { return };
        links.link(best, index);
        for other in (0..orders.len()).filter(|it| *it != best && fits(*it)) {
            links.rivals_of_order.entry(other).or_default().push(best);
        }
    }
}

/// Gives an order with no payment what Singapay says instead. A failed attempt at an invoice says
/// nothing of the invoice.
fn link_the_unpaid(
    kind: Kind,
    orders: &[OrderRecord],
    entries: &[PaymentRecord],
    links: &mut Links,
) {
    let says =
        |entry: &PaymentRecord| !entry.is_paid() && (!kind.is_invoice() || entry.status.is_none());
    let mut unpaid =
        Vec::from_iter((0..entries.len()).filter(|it| !links.is_taken[*it] && says(&entries[*it])));
    unpaid.sort_by_key(|it| entries[*it].is_unfinished());
    for (index, order) in orders.iter().enumerate() {
        let is_its = |it: &usize| {
            !kind.is_invoice() || entries[*it].at().is_none_or(|at| order.window().contains(at))
        };
        if links.is_free(index)
            && let Some(found) = unpaid.iter().rposition(is_its)
        {
            links.link(index, unpaid.remove(found));
        }
    }
}

/// What an order's payments come to, if none of them is for its amount.
fn parts<'a>(
    order: &OrderRecord,
    entries: impl Iterator<Item = &'a PaymentRecord>,
) -> Option<Parts> {
    let mut sum = None::<Amount>;
    for payment in entries.filter(|entry| entry.is_paid()) {
        let is_a_part = !payment.figures.pay(order.amount) && !payment.figures.foreign;
        sum = Some(sum.unwrap_or_default().plus(payment.amount().filter(|_| is_a_part)?));
    }
    Some(match sum?.0.cmp(&order.amount?.0) {
        Ordering::Less => Parts::Short,
        Ordering::Equal => Parts::AddUp,
        Ordering::Greater => Parts::Over,
    })
}
