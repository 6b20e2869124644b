use chrono::NaiveDate;

use super::*;
use crate::model::{
    kind::Kind,
    money::{Amount, Figures},
    span::Span,
    status::Status,
    testing::at,
    text::Text,
    transaction::TransactionId,
};

fn order(id: i64, state: BooksState, made: i64, amount: i64) -> OrderRecord {
    OrderRecord {
        key: OrderKey { transaction_id: Some(TransactionId(id)), ..OrderKey::default() },
        reference: "7000".into(),
        state,
        merchant_status: None,
        name: None,
        amount: Some(Amount(amount.into())),
        created_at: Some(at(made)),
        expires_at: Some(at(made + 3600)),
        left_at: None,
        options: None,
        gateway_status: None,
        is_copied: false,
        is_disputed: false,
        is_due: false,
    }
}

fn entry(id: i64, status: Status, made: i64, amount: i64) -> PaymentRecord {
    PaymentRecord {
        id: Text::new(id.to_string()),
        reference: "7000".into(),
        name: None,
        status: Some(status),
        singapay_status: None,
        figures: Figures { net: Some(Amount(amount.into())), ..Figures::default() },
        fee: None,
        listed_at: Some(at(made)),
        made_at: Some(at(made)),
        owner: OrderKey::default(),
        is_claimed: false,
        payee: StoredPayee::default(),
    }
}

fn standard(now: i64) -> Standard<'static> {
    Standard { now: at(now), review_after: DAY, own_accounts: &[] }
}

fn findings(lines: &[Line]) -> Vec<FindingType> {
    let found = lines.iter().filter_map(|line| match line.class(standard(1_000_000)) {
        Class::Finding(r#type) => Some(r#type),
        _ => None,
    });
    found.collect()
}

#[test]
fn books_that_are_right_have_no_finding_however_their_windows_overlap() {
    let mut random = fastrand::Rng::with_seed(14);
    for _ in 0..2000 {
        let (mut orders, mut entries) = (Vec::new(), Vec::new());
        for id in 0..random.i64(1..8) {
            let (made, amount, is_paid) = (random.i64(0..9000), random.i64(1..3), random.bool());
            orders.push(order(
                id,
                if is_paid { BooksState::Paid } else { BooksState::Closed },
                made,
                amount,
            ));
            entries.extend(
                is_paid.then(|| entry(id, Status::Success, made + random.i64(0..3600), amount)),
            );
        }
        assert_eq!(
            findings(&lines(Kind::VaNumber, orders.clone(), entries.clone(), at(1_000_000))),
            [],
            "{orders:#?} {entries:#?}"
        );
    }
}

#[test]
fn every_order_and_payment_is_counted_once_and_every_rupiah_explained() {
    let mut random = fastrand::Rng::with_seed(14);
    let states = [BooksState::Paid, BooksState::Open, BooksState::Closed, BooksState::Refunded];
    let statuses = [Status::Success, Status::Pending, Status::Failed, Status::Refunded];
    for kind in [Kind::VaNumber, Kind::PaymentLink, Kind::Disbursement].repeat(700) {
        let orders =
            Vec::from_iter((0..random.i64(0..5)).map(|id| {
                order(id, states[random.usize(..4)], random.i64(0..9000), random.i64(1..4))
            }));
        let entries = Vec::from_iter((0..random.i64(0..5)).map(|id| {
            entry(id, statuses[random.usize(..4)], random.i64(0..99_000), random.i64(1..4))
        }));
        let counts = (
            orders.iter().filter(|it| it.state == BooksState::Paid).count(),
            entries.iter().filter(|it| it.is_paid()).count(),
        );
        let mut totals = Totals::default();
        for line in lines(kind, orders, entries, at(1_000_000)) {
            totals.add(&line, line.class(standard(1_000_000)), true);
        }
        let total = totals.of(kind);
        assert_eq!((total.ours.count as usize, total.singapay.count as usize), counts);
        let explained =
            total.explained_by.iter().fold(Amount::default(), |sum, it| sum.plus(it.amount));
        assert_eq!(total.singapay.amount.minus(total.ours.amount), explained);
    }
}

#[test]
fn only_payouts_are_read_again_and_only_until_they_are_older_than_look_back() {
    let (hour, day) = (3600, Span { from: at(0), to: at(24 * 3600) });
    let gap = |kind, read_at: i64, now: i64| {
        let mut known = Coverage {
            kind,
            days: Days::only(NaiveDate::MIN),
            standard: standard(now * hour),
            look_back: DAY * 7,
            rereads: false,
            whole: Spans::default(),
            fresh: Spans::default(),
            unnamed: Vec::new(),
        };
        known.add(day, at(read_at * hour), false);
        known.whole.first_gap(day)
    };
    assert_eq!(gap(Kind::Qris, 30, 500), None);
    assert_eq!(gap(Kind::Qris, 24, 25), Some(Span { from: at(24 * hour - 1800), ..day }));
    let payouts = |read_at, now| gap(Kind::Disbursement, read_at, now);
    assert_eq!((payouts(30, 31), payouts(30, 54), payouts(8 * 24, 500)), (None, Some(day), None));
}
