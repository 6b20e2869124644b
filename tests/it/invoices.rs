//! VA numbers and payment links, settled from the lists.

use chrono::{TimeDelta, Utc};

use crate::{
    sources::{theirs, with_payments},
    support::*,
};

const KINDS: [&str; 2] = ["va_number", "payment_link"];

/// A payment of Rp 50.000, made and processed `minutes_ago`.
fn paid(kind: &str, id: u64, reference: &str, minutes_ago: i64) -> Value {
    let at = Utc::now() - TimeDelta::minutes(minutes_ago);
    json!({"kind": kind, "id": id, "reference": reference, "amount": 50000, "status": "paid", "created_at": at, "processed_at": at})
}

fn with(mut payment: Value, field: &str, value: impl Into<Value>) -> Value {
    payment[field] = value.into();
    payment
}

fn strangers(kind: &str, ids: std::ops::Range<u64>, minutes_ago: i64) -> Vec<Value> {
    ids.map(|id| paid(kind, id, "SOMEBODY-ELSE", minutes_ago)).collect()
}

/// Orders of Rp 50.000: a reference, a merchant reference, and when each was created and expires.
async fn order(rig: &Rig, kind: &str, orders: &[(&str, &str, &str, &str)]) {
    for (reference, name, created, expires) in orders {
        rig.sql(format!(
            "insert into reconciler.transactions (kind, reference, merchant_reference, amount, created_at, expires_at)
             values ('{kind}', '{reference}', nullif('{name}', ''), 50000, now() + '{created}', now() + '{expires}')"
        ))
        .await;
    }
}

/// Runs the next round, and returns how many requests it took.
async fn round(rig: &Rig) -> usize {
    let before = rig.requests("list").await.len();
    rig.sql("update reconciler.readers set next_page_at = now()").await;
    rig.once().await;
    rig.requests("list").await.len() - before
}

#[tokio::test]
async fn ten_thousand_open_invoices_cost_one_request_a_round() {
    for kind in KINDS {
        let rig = Rig::new().await;
        rig.sql(format!(
            "insert into reconciler.transactions (kind, reference, amount, created_at)
             select '{kind}', 'N' || n, 50000, now() - interval '2 hours' from generate_series(1, 10000) n"
        ))
        .await;
        rig.scenario(json!({"payments": strangers(kind, 1..450, 10)})).await;
        assert_eq!(round(&rig).await, 2 + 5);
        assert_eq!(round(&rig).await, 1);
        rig.scenario(json!({"payments": [paid(kind, 900, "N777", 0), paid(kind, 901, "N77", 0)]}))
            .await;
        assert_eq!(round(&rig).await, 1);
        assert_eq!(rig.events().await, ["N77 success reconciler", "N777 success reconciler"]);
    }
}

#[tokio::test]
async fn a_list_is_read_once_an_interval_by_the_fleet_and_only_while_something_waits() {
    let rig = Rig::new().await;
    let _replicas = (rig.daemon().await, rig.daemon().await);
    order(&rig, "va_number", &[("V", "", "0s", "1h")]).await;
    rig.until_requests("list", 2).await;
    rig.scenario(json!({"payments": [paid("va_number", 1, "V", 0)]})).await;
    rig.until_settled(1).await;
    tokio::time::sleep(std::time::Duration::from_secs(7)).await;
    let rounds = rig.requests("list").await;
    assert!(
        rounds.len() == 3 && rounds.windows(2).all(|pair| pair[1].at - pair[0].at >= 5 * SECOND),
        "{rounds:?}"
    );
}

#[tokio::test]
async fn every_paging_shape_is_read_to_its_end_at_the_size_granted() {
    let rig = Rig::new().await;
    for (index, paging) in (0..).zip(["camel", "snake", "meta", "none"]) {
        let mut payments = strangers("payment_link", index * 100 + 2..index * 100 + 40, 5);
        payments.push(paid("payment_link", index * 100 + 1, paging, 5));
        rig.scenario(json!({"gateway": {"paging": paging, "max_page_size": 7, "ignore_filters": index == 2}, "payments": payments})).await;
        order(&rig, "payment_link", &[(paging, "", "-1h", "-1m")]).await;
        round(&rig).await;
    }
    assert_eq!(
        rig.states().await,
        ["camel success", "meta success", "none success", "snake success"]
    );
}

#[tokio::test]
async fn orders_on_one_permanent_va_each_get_their_own_payment() {
    let rig = Rig::new().await;
    let va = |id, number, minutes_ago| paid("va_number", id, number, minutes_ago);
    let orders = [
        ("EARLY", "", "-10m", "1h"),
        ("NAMED", "A", "-1h", "1h"),
        ("NAMED", "A1", "-1h", "1h"),
        ("SHORT", "", "-1h", "1h"),
        ("TIED", "A", "-1h", "1h"),
        ("TIED", "B", "-1h", "1h"),
        ("TWICE", "A", "-1h", "1h"),
    ];
    order(&rig, "va_number", &orders).await;
    let payments = [
        va(1, "EARLY", 20),
        with(va(2, "NAMED", 5), "merchant_reference", "A1"),
        with(va(3, "SHORT", 5), "amount", 5000),
        va(4, "TIED", 5),
        va(5, "TWICE", 9),
        va(6, "TWICE", 8),
    ];
    rig.scenario(json!({"payments": payments})).await;
    assert_eq!(rig.once().await.events("unmatched_payment").len(), 1);
    let mut expected = vec![
        "EARLY pending",
        "NAMED pending",
        "NAMED success",
        "SHORT pending amount_mismatch",
        "TIED pending conflict",
        "TIED pending conflict",
        "TWICE success",
    ];
    assert_eq!(rig.states().await, expected);

    // Neither of the old payments can settle a later order, and a person's word ends the tie.
    order(&rig, "va_number", &[("TWICE", "B", "-2m", "1h")]).await;
    rig.cli(&[
        "resolve",
        "TIED",
        "--id",
        "5",
        "--status",
        "success",
        "--note",
        "the customer says so",
    ])
    .await
    .ok();
    round(&rig).await;
    expected.splice(4..6, ["TIED success", "TIED pending"]);
    expected.push("TWICE pending");
    assert_eq!(rig.states().await, expected);
    assert_eq!(
        rig.lines("select transaction_id from reconciler.payments order by entry_id").await,
        ["", "3", "", "5", "7", ""]
    );
}

#[tokio::test]
async fn a_crash_between_pages_with_new_arrivals_loses_and_repeats_nothing() {
    let mut rig = Rig::new().await;
    rig.set("singapay.timeout", "60s");
    let numbers: Vec<_> = (1..=45).map(|id| format!("V{id}")).collect();
    let payments: Vec<_> =
        (1..).zip(&numbers).map(|(id, number)| paid("va_number", id, number, 5)).collect();
    order(
        &rig,
        "va_number",
        &numbers.iter().map(|number| (number.as_str(), "", "-1h", "1h")).collect::<Vec<_>>(),
    )
    .await;
    rig.scenario(json!({"gateway": {"max_page_size": 10}, "payments": payments[..30], "faults": [{"page": 2, "times": 1, "reply": {"drip": true}}]})).await;
    let daemon = rig.daemon().await;
    let asked = rig.until_requests("list", 4).await;
    assert!(asked[3].target.ends_with("page=2"), "{asked:?}");
    drop(daemon);

    rig.scenario(json!({"payments": payments[30..]})).await;
    round(&rig).await;
    assert!(rig.requests("list").await[4..].iter().any(|seen| seen.target == asked[3].target));
    round(&rig).await;
    assert_eq!(rig.line("select count(*), count(distinct transaction_id) from reconciler.events where to_status = 'success'").await, "45 45");
    assert_eq!(
        rig.line("select count(distinct transaction_id) from reconciler.payments").await,
        "45"
    );
}

#[tokio::test]
async fn only_a_complete_scan_expires_an_invoice_and_a_late_payment_revives_it() {
    for kind in KINDS {
        let rig = Rig::new().await;
        order(
            &rig,
            kind,
            &[
                ("ANCIENT", "", "-400d", "-399d"),
                ("LAPSED", "", "-1h", "-1m"),
                ("OPEN", "", "-1h", "3h"),
            ],
        )
        .await;
        let mut payments = strangers(kind, 1..20, 5);
        payments.push(with(paid(kind, 30, "OPEN", 5), "status", "failed"));
        // So that it takes two pages whether it is read alone or with the others.
        payments.extend((40..51).map(|id| with(paid(kind, id, "LAPSED", 5), "status", "failed")));
        rig.scenario(json!({"gateway": {"max_page_size": 10}, "payments": payments, "faults": [{"page": 2, "reply": {"http": 500}}]})).await;
        round(&rig).await;
        assert_eq!(rig.states().await[1..], ["LAPSED pending", "OPEN pending"]);

        rig.scenario(json!({"faults": []})).await;
        rig.once_after("20 minutes").await;
        round(&rig).await;
        assert_eq!(
            rig.states().await,
            ["ANCIENT pending overdue", "LAPSED expired", "OPEN pending"]
        );

        rig.scenario(json!({"payments": [paid(kind, 31, "LAPSED", 0)]})).await;
        rig.sql("delete from reconciler.transactions where reference <> 'LAPSED'").await;
        assert_eq!(round(&rig).await, 0);
        rig.once_after("61 minutes").await;
        assert_eq!(rig.events().await, ["LAPSED expired reconciler", "LAPSED success reconciler"]);
    }
}

#[tokio::test]
async fn entries_that_turn_paid_late_appear_late_or_are_old_are_all_found() {
    let rig = Rig::new().await;
    let va = |id, number, minutes_ago| paid("va_number", id, number, minutes_ago);
    order(
        &rig,
        "va_number",
        &[
            ("APPEARS", "", "-5h", "1h"),
            ("BACKDATED", "", "-5h", "1h"),
            ("TURNS", "", "-5h", "-1h"),
        ],
    )
    .await;
    let mut payments = strangers("va_number", 10..60, 120);
    payments.extend([
        va(1, "OLD", 9000),
        with(va(2, "TURNS", 200), "status", "unpaid"),
        with(va(3, "BACKDATED", 200), "status", "unpaid"),
    ]);
    rig.scenario(json!({"gateway": {"max_page_size": 10}, "payments": payments})).await;
    round(&rig).await;
    assert_eq!(rig.events().await, [""; 0]);

    rig.scenario(json!({"payments": [with(va(2, "TURNS", 200), "processed_at", json!(Utc::now())), va(99, "APPEARS", 100), va(3, "BACKDATED", 200)]})).await;
    assert_eq!(round(&rig).await, 1);
    assert_eq!(rig.states().await, ["APPEARS success", "BACKDATED pending", "TURNS pending"]);
    rig.sql("update reconciler.lists set quiet_rounds = 7").await;
    assert_eq!(round(&rig).await, 2);
    assert_eq!(rig.states().await, ["APPEARS success", "BACKDATED pending", "TURNS success"]);
    rig.once_after("6 minutes").await;
    order(&rig, "va_number", &[("OLD", "", "-7d", "-6d")]).await;
    round(&rig).await;
    assert_eq!(
        rig.states().await,
        ["APPEARS success", "BACKDATED success", "OLD success", "TURNS success"]
    );
}

#[tokio::test]
async fn a_link_in_the_merchants_table_is_written_back_and_its_refund_is_noticed() {
    let mut rig = with_payments(1).await;
    rig.set("source.0.write.refunded.status", "refunded");
    rig.set("polling.recheck.success", "1h");
    rig.sql("update payments set method = 'payment_link'").await;
    rig.scenario(json!({"payments": [paid("payment_link", 1, "R1", 0)]})).await;
    rig.once().await;
    assert_eq!(theirs(&rig).await, ["paid 1"]);
    rig.scenario(
        json!({"payments": [with(paid("payment_link", 1, "R1", 0), "status", "refunded")]}),
    )
    .await;
    rig.once_after("2 hours").await;
    assert_eq!(theirs(&rig).await, ["refunded 1"]);
}

#[tokio::test]
async fn an_order_that_was_paid_before_discovery_saw_it_keeps_its_payment() {
    let rig = with_payments(4).await;
    rig.sql(
        "update payments set method = 'va_number', ref = (array['REORDER', 'REORDER', 'REGULAR', 'REGULAR'])[id],
             state = (array['open', 'paid', 'paid', 'open'])[id], made = now() - interval '1 hour' * (5 - id)",
    )
    .await;
    let va = |id, number, minutes_ago| paid("va_number", id, number, minutes_ago);
    rig.scenario(
        json!({"payments": [va(1, "REORDER", 170), va(2, "REGULAR", 110), va(3, "REGULAR", 50)]}),
    )
    .await;
    rig.once().await;
    assert_eq!(rig.states().await, ["REGULAR success", "REORDER pending conflict"]);
    assert_eq!(theirs(&rig).await, ["open 0", "paid 0", "paid 0", "paid 1"]);
}

#[tokio::test]
async fn a_tie_that_the_app_breaks_frees_the_other_order() {
    let rig = Rig::new().await;
    order(&rig, "va_number", &[("V", "A", "-1h", "1h"), ("V", "B", "-1h", "1h")]).await;
    rig.scenario(json!({"payments": [paid("va_number", 1, "V", 5)]})).await;
    rig.once().await;
    rig.sql("update reconciler.transactions set status = 'success' where id = 1").await;
    round(&rig).await;
    assert_eq!(rig.states().await, ["V success", "V pending"]);
}

#[tokio::test]
async fn a_recheck_is_answered_only_by_reading_the_payment_again() {
    let mut rig = Rig::new().await;
    rig.set("polling.recheck.success", "1s");
    order(&rig, "payment_link", &[("L", "", "-9h", "1h")]).await;
    // Begun long before it was paid, so it lies deep in the list.
    let attempt = with(
        paid("payment_link", 1, "L", 500),
        "processed_at",
        json!(Utc::now() - TimeDelta::hours(1)),
    );
    let mut payments = strangers("payment_link", 2..40, 300);
    payments.push(attempt.clone());
    rig.scenario(json!({"gateway": {"max_page_size": 10}, "payments": payments})).await;
    rig.once().await;

    rig.scenario(json!({"payments": [with(attempt, "status", "refunded")], "faults": [{"call": "list", "times": 1, "reply": {"http": 500}}]})).await;
    rig.once_after("10s").await;
    rig.once_after("20 minutes").await;
    assert_eq!(rig.states().await, ["L refunded"]);
}
