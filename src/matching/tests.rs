use std::collections::HashMap;

use proptest::prelude::*;

use super::*;
use crate::model::{
    doubt::Doubt,
    entry::PaymentId,
    kind::Kind,
    money::Figures,
    span::{LIST_RETENTION, Span},
    testing::*,
    transaction::TransactionId,
};

const HOUR: i64 = 3600;
const DAY: i64 = 24 * HOUR;
const NOW: i64 = 30 * DAY;

/// An open order of Rp 50.000.
fn order(id: i64, made: i64, expires: i64) -> Order {
    Order {
        id: OrderId::Ours(TransactionId(id)),
        state: OrderState::Open,
        owns_payment: false,
        pending: true,
        refunded: false,
        resolved: false,
        amount: Some(amount("50000")),
        name: None,
        created_at: at(made),
        numbered_at: None,
        expires_at: Some(at(expires)),
        left_at: None,
        known_at: None,
    }
}

fn ended(order: Order, state: OrderState, left: i64) -> Order {
    Order { state, pending: false, left_at: Some(at(left)), ..order }
}

fn payment(id: i64, made: i64) -> Payment {
    let figures = Figures { net: Some(amount("50000")), ..Figures::default() };
    Payment {
        id: PaymentId(id),
        state: PaymentState::Paid,
        figures,
        name: None,
        named_order_at: None,
        at: at(made),
        dated: true,
    }
}

fn read(from: i64, to: i64) -> Option<ListCoverage> {
    Some(ListCoverage { whole: Span { from: at(from), to: at(to) }, looked_at: at(to) })
}

/// On a VA whose list has been read whole.
fn facts(orders: &[Order], payments: &[Payment]) -> Facts {
    Facts {
        kind: Kind::VaNumber,
        orders: orders.to_vec(),
        payments: payments.to_vec(),
        owned: Vec::new(),
        names: HashMap::new(),
        read: read(NOW - LIST_RETENTION.as_secs().cast_signed(), NOW),
        now: at(NOW),
    }
}

/// The first order's.
fn verdict(facts: Facts) -> Verdict {
    let verdicts = weigh(facts).verdicts;
    verdicts.into_iter().find(|(id, _)| *id == TransactionId(1)).unwrap().1
}

fn paid(payment: i64) -> Verdict {
    Verdict::Paid(PaymentId(payment))
}

fn doubted(payment: i64, doubt: Doubt) -> Verdict {
    Verdict::Doubted(PaymentId(payment), doubt)
}

#[test]
fn what_becomes_of_a_lone_order_depends_on_when_the_payment_was_made() {
    let near_miss = doubted(1, Doubt::NearMiss);
    for (made, expected) in [
        (-10 * HOUR - 1, Verdict::Lapsed),
        (-10 * HOUR, near_miss),
        (-61, near_miss),
        (-60, paid(1)),
        (DAY + 60, paid(1)),
        (8 * DAY + 59, paid(1)),
        (8 * DAY + 60, Verdict::Lapsed),
    ] {
        assert_eq!(verdict(facts(&[order(1, 0, DAY)], &[payment(1, made)])), expected, "at {made}");
    }
}

#[test]
fn another_amount_is_a_mismatch_in_the_window_and_a_conflict_near_it() {
    let short = |made| Payment {
        figures: Figures { net: Some(amount("5")), ..Figures::default() },
        ..payment(1, made)
    };
    let alone = [order(1, 0, DAY)];
    assert_eq!(verdict(facts(&alone, &[short(5)])), Verdict::Questioned(PaymentId(1)));
    assert_eq!(verdict(facts(&alone, &[short(2 * DAY)])), doubted(1, Doubt::NearMiss));
    assert_eq!(
        verdict(facts(&alone, &[Payment { state: PaymentState::Refunded, ..short(5) }])),
        Verdict::Lapsed
    );
    // From the next order on, it is that one's concern.
    let with_next = [order(1, 0, DAY), order(2, DAY + HOUR, DAY + 2 * HOUR)];
    assert_eq!(verdict(facts(&with_next, &[short(2 * DAY)])), Verdict::Lapsed);
}

#[test]
fn a_rival_counts_by_its_word() {
    use OrderState::*;
    for (state, left, expected) in [
        (Open, NOW, doubted(1, Doubt::Shared)),
        (Undiscovered, NOW, doubted(1, Doubt::Shared)),
        (Unknown, NOW, doubted(1, Doubt::Shared)),
        (Unknown, HOUR - 30, paid(1)),
        (Closed, NOW, paid(1)),
        (RuledOut, NOW, paid(1)),
        (Unreadable, NOW, doubted(1, Doubt::UnreadableRow)),
        (Paid { seen: true }, 2 * HOUR, Verdict::Lapsed),
        (Paid { seen: false }, NOW, doubted(1, Doubt::Displaced)),
        (Paid { seen: false }, HOUR - 61, paid(1)),
    ] {
        let orders = [order(1, 0, DAY), ended(order(2, 0, DAY), state, left)];
        assert_eq!(
            verdict(facts(&orders, &[payment(1, HOUR)])),
            expected,
            "{state:?} since {left}"
        );
    }
}

#[test]
fn a_marked_order_is_a_rival_until_we_saw_it_marked_however_long_ago_it_expired() {
    let (seen, unseen) = (OrderState::Paid { seen: true }, OrderState::Paid { seen: false });
    let displaced = doubted(1, Doubt::Displaced);
    for (expired, state, marked, expected) in [
        (-23 * DAY, seen, 2 * HOUR, Verdict::Lapsed),
        (-300 * DAY, seen, 2 * HOUR, Verdict::Lapsed),
        (-23 * DAY, unseen, NOW, displaced),
        (-23 * DAY, seen, HOUR - 60, Verdict::Lapsed),
        (-23 * DAY, seen, HOUR - 61, paid(1)),
        // Older than the lists. Its payer may have been a bill behind ever since.
        (-350 * DAY, unseen, NOW, displaced),
        (-361 * DAY, unseen, NOW, paid(1)),
    ] {
        let rival = ended(order(2, expired - DAY, expired), state, marked);
        let verdict = verdict(facts(&[order(1, 0, DAY), rival], &[payment(1, HOUR)]));
        assert_eq!(verdict, expected, "{state:?} at {marked}, expired at {expired}");
    }
}

#[test]
fn a_payment_that_names_an_order_goes_to_no_older_one_unless_that_is_marked_paid() {
    let named = |order: Order| Order { name: Some("INV-2".into()), ..order };
    let (first, second) = (order(1, 0, DAY), named(order(2, HOUR, DAY)));
    let weighed = |orders: &[Order]| {
        let first_seen = NameFirstSeen { by_a_payment: None, by_an_order: Some(at(HOUR)) };
        let payment = Payment { name: Some("INV-2".into()), ..payment(1, 2 * HOUR) };
        let names = HashMap::from([("INV-2".into(), first_seen)]);
        Vec::from_iter(
            weigh(Facts { names, ..facts(orders, &[payment]) }).verdicts.iter().map(|it| it.1),
        )
    };
    let cancelled = ended(second.clone(), OrderState::Closed, 3 * HOUR);
    assert_eq!(weighed(&[first.clone(), second.clone()]), [Verdict::Lapsed, paid(1)]);
    assert_eq!(weighed(&[first.clone(), cancelled]), [Verdict::Lapsed, paid(1)]);
    let paid_before = Order { owns_payment: true, ..second.clone() };
    assert_eq!(weighed(&[first.clone(), paid_before]), [doubted(1, Doubt::OtherName)]);
    let marked = ended(first, OrderState::Paid { seen: true }, 3 * HOUR);
    assert_eq!(weighed(&[marked, second]), [paid(1), Verdict::Lapsed]);
}

#[test]
fn a_write_that_has_waited_is_held_while_the_paid_orders_need_its_payment() {
    let marked =
        |id, made, left| ended(order(id, made, made + DAY), OrderState::Paid { seen: true }, left);
    let rival = |paid: &[Order], others: &[Payment]| {
        let figures = payment(0, 0).figures;
        rival_for(&Booking { paid_at: at(20 * DAY), figures, has_waited: true }, paid, others)
    };
    let (earlier, since) = (marked(1, 0, 10 * DAY), marked(1, 0, 20 * DAY));
    assert_eq!(rival(std::slice::from_ref(&earlier), &[]), None);
    assert_eq!(rival(std::slice::from_ref(&since), &[]), Some(0));
    assert_eq!(rival(&[since], &[payment(1, HOUR)]), None);
    // The app gave the second order's payment to the first, and this one to the second.
    let second = Order { owns_payment: true, ..marked(2, 9 * DAY, 20 * DAY) };
    assert_eq!(rival(std::slice::from_ref(&second), &[payment(1, 10 * DAY)]), None);
    assert_eq!(rival(&[earlier, second], &[payment(1, 10 * DAY)]), Some(1));
}

#[test]
fn a_newly_marked_order_has_a_minute_for_its_own_payment_to_be_listed() {
    let marked = ended(order(2, NOW - DAY, NOW + DAY), OrderState::Paid { seen: true }, NOW - 5);
    let outcome =
        weigh(facts(&[order(1, NOW - DAY, NOW - HOUR), marked], &[payment(1, NOW - 2 * HOUR)]));
    assert_eq!(
        (outcome.owners, outcome.verdicts[0].1),
        (vec![], Verdict::Unpaid { until: Some(at(NOW + 55)) })
    );
}

#[test]
fn nothing_but_a_certain_payment_is_concluded_from_part_of_the_list() {
    let partly = |orders: &[Order], payments: &[Payment]| {
        let outcome = weigh(Facts { read: read(HOUR, NOW), ..facts(orders, payments) });
        (outcome.verdicts[0].1, outcome.unread_from)
    };
    let (one, two) = (order(1, 0, DAY), order(2, 0, DAY));
    assert_eq!(partly(std::slice::from_ref(&one), &[payment(1, 2 * HOUR)]), (paid(1), None));
    assert_eq!(partly(std::slice::from_ref(&one), &[]), (Verdict::Waiting, Some(at(-10 * HOUR))));
    assert_eq!(
        partly(std::slice::from_ref(&one), &[payment(1, 2 * DAY)]),
        (Verdict::Waiting, Some(at(-60)))
    );
    assert_eq!(partly(&[one, two], &[payment(1, 2 * HOUR)]), (Verdict::Waiting, Some(at(-60))));
}

#[test]
fn only_a_reading_that_is_recent_and_after_the_window_expires_an_order() {
    let lapsing = |expires, known, to| {
        let order = Order { known_at: Some(at(known)), ..order(1, 0, expires) };
        verdict(Facts { read: read(-DAY, to), ..facts(&[order], &[]) })
    };
    assert_eq!(lapsing(NOW - 60, 0, NOW), Verdict::Lapsed);
    assert_eq!(lapsing(NOW - 59, 0, NOW), Verdict::Unpaid { until: Some(at(NOW + 1)) });
    assert_eq!(lapsing(DAY, NOW, NOW - 1), Verdict::Waiting);
    assert_eq!(lapsing(DAY, 0, 2 * DAY), Verdict::Waiting);
}

#[test]
fn an_unfinished_entry_holds_off_expiry_until_it_ends() {
    let with =
        |state| verdict(facts(&[order(1, 0, DAY)], &[Payment { state, ..payment(1, HOUR) }]));
    assert_eq!(with(PaymentState::Unfinished(None)), Verdict::Unpaid { until: None });
    assert_eq!(
        with(PaymentState::Unfinished(Some(at(NOW)))),
        Verdict::Unpaid { until: Some(at(NOW + 60)) }
    );
    assert_eq!(with(PaymentState::Unfinished(Some(at(NOW - 60)))), Verdict::Lapsed);
    assert_eq!(with(PaymentState::UnknownStatus), Verdict::Questioned(PaymentId(1)));
}

#[test]
fn a_payment_with_no_time_settles_only_a_lone_link() {
    let facts = |kind| Facts {
        kind,
        ..facts(&[order(1, 0, DAY)], &[Payment { dated: false, ..payment(1, NOW) }])
    };
    assert_eq!(verdict(facts(Kind::VaNumber)), doubted(1, Doubt::Undated));
    assert_eq!(verdict(facts(Kind::PaymentLink)), paid(1));
}

#[test]
fn an_unreadable_row_puts_in_doubt_only_the_orders_that_its_payments_could_be_for() {
    let unreadable = Order { expires_at: None, amount: None, ..order(2, 0, 0) };
    let orders = [order(1, 0, DAY), ended(unreadable, OrderState::Unreadable, NOW)];
    assert_eq!(verdict(facts(&orders, &[payment(1, 8 * DAY)])), doubted(1, Doubt::UnreadableRow));
    assert_eq!(verdict(facts(&orders, &[payment(1, 9 * DAY)])), Verdict::Lapsed);
}

#[test]
fn an_order_that_comes_to_light_after_its_payment_was_given_away_is_never_expired() {
    for (firm, expected) in [(false, doubted(1, Doubt::Displaced)), (true, Verdict::Lapsed)] {
        let Payment { id, figures, at, .. } = payment(1, HOUR);
        let owned = vec![OwnedPayment { id, figures, at, firm }];
        assert_eq!(verdict(Facts { owned, ..facts(&[order(1, 0, DAY)], &[]) }), expected);
    }
}

/// Every way of giving `payments` to different orders, as the set of orders that it pays.
fn ways(orders: &[Order], payments: &[Payment]) -> Vec<u32> {
    let Some((payment, rest)) = payments.split_first() else { return vec![0] };
    let mut all = ways(orders, rest);
    for way in all.clone() {
        let takers = orders.iter().zip(0..).filter(|(order, bit)| {
            way & 1 << bit == 0 && order.holds(payment.at) && order.fits(&payment.figures)
        });
        all.extend(takers.map(|(_, bit)| way | 1 << bit));
    }
    all.sort_unstable();
    all.dedup();
    all
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn an_open_order_is_paid_exactly_when_every_fullest_sharing_pays_it(
        orders in prop::collection::vec((0..12i64, 1..8i64, 0..3usize, any::<bool>()), 1..7),
        payments in prop::collection::vec((0..16i64, 0..2usize, any::<bool>()), 0..7),
    ) {
        let amounts = [Some(amount("50000")), Some(amount("75000")), None];
        let orders = Vec::from_iter(orders.into_iter().zip(0..).map(|((made, open, price, marked), id)| {
            let order = Order { amount: amounts[price], ..order(id, made * HOUR, (made + open) * HOUR) };
            if marked { ended(order, OrderState::Paid { seen: false }, (made + open) * HOUR) } else { order }
        }));
        let payments = Vec::from_iter(payments.into_iter().zip(0..).map(|((made, price, gross), id)| {
            let gross = amounts[1 - price].filter(|_| gross);
            Payment { figures: Figures { net: amounts[price], gross, foreign: false }, ..payment(id, made * HOUR + 100) }
        }));
        let ways = ways(&orders, &payments);
        let fullest = ways.iter().map(|way| way.count_ones()).max();

        let outcome = weigh(facts(&orders, &payments));
        for (order, bit) in orders.iter().zip(0..).filter(|(order, _)| order.pending) {
            let always = ways.iter().all(|way| Some(way.count_ones()) < fullest || way & 1 << bit != 0);
            let own = outcome.owners.iter().find(|owner| owner.order == order.id);
            let in_time = own.is_some_and(|own| order.holds(payments[own.payment.0 as usize].at));
            prop_assert_eq!(in_time, always, "order {}", bit);
        }
        let mut given = Vec::from_iter(outcome.owners.iter().map(|owner| owner.payment));
        given.sort_unstable();
        prop_assert!(given.windows(2).all(|pair| pair[0] != pair[1]));

        let backwards = facts(&Vec::from_iter(orders.into_iter().rev()), &Vec::from_iter(payments.into_iter().rev()));
        prop_assert_eq!(weigh(backwards), outcome);
    }
}
