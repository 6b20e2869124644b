use proptest::prelude::*;

use super::*;
use crate::domain::testing::*;

fn order(id: i64, created: i64, total: &str) -> Transaction {
    let mut order =
        Transaction { id: TransactionId(id), created_at: at(created), ..pending(Kind::VaNumber) };
    order.terms.amount = Some(amount(total));
    order
}

fn payment(made: i64, total: &str) -> Payment {
    let entry = Entry {
        id: EntryId(format!("P{made}")),
        reference: "REF-1".into(),
        merchant_reference: None,
        made_at: Some(at(made)),
        record: record(Status::Success, total),
    };
    Payment { entry, order: None, fresh: true }
}

fn paid_orders(orders: &[Transaction], mut payments: Vec<Payment>) -> Vec<Option<i64>> {
    match_payments(orders, &mut payments, at(0));
    payments.iter().map(|payment| payment.order.map(|id| id.0)).collect()
}

#[test]
fn a_payment_settles_only_an_order_created_before_it() {
    assert_eq!(
        paid_orders(&[order(1, 0, "5")], vec![payment(-61, "5"), payment(-30, "5")]),
        [None, Some(1)]
    );
}

#[test]
fn payments_are_given_out_oldest_first() {
    let orders = [order(1, 0, "5"), order(2, 500, "5")];
    let payments = vec![payment(600, "5"), payment(100, "5"), payment(700, "5")];
    assert_eq!(paid_orders(&orders, payments), [Some(1), Some(2), None]);
}

#[test]
fn a_payment_that_fits_two_orders_settles_neither() {
    let answers =
        match_payments(&[order(1, 0, "5"), order(2, 0, "5")], &mut [payment(100, "5")], at(0));
    assert_eq!(answers.values().filter(|answer| matches!(answer, Answer::Ambiguous(_))).count(), 2);
}

#[test]
fn the_merchant_reference_outranks_the_amount() {
    let mut orders = [order(1, 0, "5"), order(2, 0, "7")];
    orders[1].terms.merchant_reference = Some("B".into());
    let mut payments = [payment(100, "5")];
    payments[0].entry.merchant_reference = Some("B".into());
    let answers = match_payments(&orders, &mut payments, at(0));
    assert_eq!((payments[0].order, answers.keys().collect()), (None, vec![&TransactionId(2)]));
}

#[test]
fn an_order_that_a_webhook_settled_keeps_its_payment() {
    let mut orders = [order(1, 0, "5"), order(2, 0, "5")];
    orders[0].set_status(Status::Success, at(105));
    assert_eq!(paid_orders(&orders, vec![payment(100, "5")]), [Some(1)]);
    assert_eq!(paid_orders(&orders, vec![payment(900, "5")]), [Some(2)]);
}

#[test]
fn an_order_whose_own_payment_may_be_elsewhere_only_casts_doubt() {
    let open = order(2, 500, "5");
    let mut unread = order(1, -9000, "5");
    unread.set_status(Status::Success, at(700));
    let mut short_paid = Transaction { created_at: at(0), ..unread.clone() };
    short_paid.report.singapay_id = Some(crate::domain::text::Text::new("ANOTHER"));
    for marked in [unread, short_paid, untracked_order(0, open.terms.clone(), at(0))] {
        let mut payments = [payment(600, "5")];
        let answers = match_payments(&[marked, open.clone()], &mut payments, at(0));
        assert_eq!((payments[0].order, answers.len()), (None, 1));
        assert!(matches!(answers[&open.id], Answer::Ambiguous(_)));
    }
}

#[test]
fn a_notice_still_being_checked_holds_off_expiry() {
    let mut order = order(1, 0, "5");
    order.terms.expires_at = Some(at(200));
    let mut notice = payment(100, "5");
    notice.entry.record.status = Some(Status::Pending);
    let as_of = at(90_000);
    assert_eq!(without_payment(&order, &[notice], as_of, true), Answer::Unpaid { as_of });
    assert_eq!(without_payment(&order, &[], as_of, false), Answer::Unpaid { as_of });
    assert_eq!(without_payment(&order, &[], as_of, true), Answer::Lapsed { as_of });
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn no_order_gets_two_payments_or_a_payment_that_does_not_fit(
        orders in prop::collection::vec((0..1000i64, 1..4u8), 0..6),
        payments in prop::collection::vec((0..1000i64, 1..4u8), 0..6),
    ) {
        let orders: Vec<_> = (0..).zip(orders).map(|(id, (created, total))| order(id, created, &total.to_string())).collect();
        let mut payments: Vec<_> = payments.into_iter().map(|(made, total)| payment(made, &total.to_string())).collect();
        match_payments(&orders, &mut payments, at(0));
        for order in &orders {
            let own: Vec<_> = payments.iter().filter(|payment| payment.order == Some(order.id)).collect();
            prop_assert!(own.len() <= 1);
            for Payment { entry, .. } in own {
                prop_assert_eq!(entry.record.report.reported_amount, order.terms.amount);
                prop_assert!(entry.made_at.unwrap() + SKEW >= order.created_at);
            }
        }
    }
}
