//! Our copy of the lists: what is read, when, and at what cost.

use crate::support::{shop::*, *};

const OPEN: &str = "MENUNGGU";

#[tokio::test]
async fn an_old_attempt_that_turns_paid_is_found_whichever_link_the_list_is_read_for() {
    // Whether the list is next read at once, or only days after the attempt was paid.
    for idle in ["10s", "3 days"] {
        let shop = Shop::open().await;
        shop.order(1, LINK, "L", "-1h", "-30m", OPEN).await;
        let attempt = shop.pay_with(LINK, "L", "-50m", json!({"status": "expired"})).await;
        shop.strangers(LINK, 250, "-40m", "-10m").await;
        for span in ["0s", "2 hours", "3 days"] {
            shop.once_after(span).await;
        }
        assert_eq!(shop.words().await, ["KADALUARSA"]);

        let paid =
            json!({"status": "paid", "created_at": moment("-3d 3h"), "processed_at": moment("0s")});
        shop.change(attempt, paid).await;
        shop.pass_time(idle).await;
        shop.order(2, LINK, "OTHER", "0s", "1d", OPEN).await;
        shop.once().await;
        // After a short break that is left to every eighth round.
        for _ in 0..if idle == "10s" { 7 } else { 0 } {
            shop.sql("update reconciler.transactions set next_check_at = now(), revision = revision + 1 where status = 'pending'").await;
            shop.once_after("10s").await;
        }
        assert_eq!(shop.words().await, ["SUKSES booked 1", OPEN]);
    }
}

#[tokio::test]
async fn a_link_waits_for_an_open_attempt_until_that_attempt_ends() {
    let shop = Shop::open().await;
    for (id, at, expired_at) in [
        (1, "-2h", json!(moment("22h"))),
        (2, "-2h", json!(moment("22h"))),
        (3, "-20m", Value::Null),
        (4, "-2h", Value::Null),
    ] {
        shop.order(id, LINK, &format!("L{id}"), "-3h", if id == 3 { "-10m" } else { "-1h" }, OPEN)
            .await;
        shop.pay_with(
            LINK,
            &format!("L{id}"),
            at,
            json!({"status": "pending", "expired_at": expired_at}),
        )
        .await;
    }
    shop.once().await;
    assert_eq!(shop.words().await, [OPEN, OPEN, OPEN, "KADALUARSA"]);
    shop.pay_with(LINK, "L2", "-2h", json!({"id": 2, "processed_at": moment("0s")})).await;
    shop.once_after("21 hours 50 minutes").await;
    assert_eq!(shop.words().await[1..], ["SUKSES booked 1", "KADALUARSA", "KADALUARSA"]);

    // By its age alone, its next check would come later than the attempt's end.
    assert_eq!(shop.words().await[0], OPEN);
    shop.once_after("12 minutes").await;
    assert_eq!(shop.words().await[0], "KADALUARSA");
}

#[tokio::test]
async fn one_old_va_costs_one_request_and_many_share_the_pages() {
    let shop = Shop::open().await;
    shop.pay(VA, "OLD", "-30d").await;
    shop.strangers(VA, 1500, "-29d", "-1h").await;
    shop.order(1, VA, "TODAY", "0s", "1d", OPEN).await;
    assert_eq!(shop.cost_after("0s").await.1, 2);

    shop.order(2, VA, "OLD", "-31d", "-29d", OPEN).await;
    assert_eq!(shop.cost_after("10s").await.1, 3);
    assert_eq!(shop.words().await, [OPEN, "SUKSES booked 1"]);

    shop.sql("insert into orders (id, number, made, ends) select n, 'N' || n, now() - interval '30 days', now() - interval '29 days' from generate_series(3, 202) n").await;
    let (_, cost) = shop.cost_after("10s").await;
    assert!((15..30).contains(&cost), "{cost}");
    assert_eq!(shop.line("select count(*) from orders where word = 'KADALUARSA'").await, "200");
}

#[tokio::test]
async fn what_has_been_read_stays_read_whichever_orders_wait() {
    let shop = Shop::open().await;
    shop.strangers(LINK, 600, "-20d", "-1h").await;
    shop.order(1, LINK, "FIRST", "-20d", "-19d", OPEN).await;
    shop.order(2, LINK, "OPEN", "0s", "9d", OPEN).await;
    assert!(shop.cost_after("0s").await.1 > 6);
    shop.once_after("10 minutes").await;
    shop.order(3, LINK, "SECOND", "-15d", "-14d", OPEN).await;
    assert_eq!(shop.cost_after("10s").await.1, 2);
    assert_eq!(shop.words().await, ["KADALUARSA", OPEN, "KADALUARSA"]);
}

#[tokio::test]
async fn a_new_payment_does_not_wait_for_the_past() {
    let mut shop = Shop::open().await;
    shop.set("singapay.timeout", "5m");
    shop.strangers(LINK, 400, "-20h", "-1h").await;
    shop.scenario(json!({"faults": [{"page": 3, "reply": {"drip": true}}]})).await;
    shop.order(1, LINK, "OLD", "-20d", "-19d", OPEN).await;
    shop.order(2, LINK, "NEW", "0s", "1d", OPEN).await;
    let _daemon = shop.daemon().await;
    until("the past hangs", async || {
        shop.requests("list").await.iter().any(|seen| seen.target.ends_with("page=3"))
    })
    .await;
    shop.pay(LINK, "NEW", "0s").await;
    shop.until_settled(1).await;
    assert_eq!(shop.words().await, [OPEN, "SUKSES booked 1"]);
}

#[tokio::test]
async fn a_reading_that_fails_lands_on_its_own_numbers_rows() {
    let shop = Shop::open().await;
    let history = (0..150).map(|n| shop.payment(VA, "BUSY", moment(&format!("-{}h", 200 - n))));
    let history = Vec::from_iter(history.map(|mut payment| {
        payment["status"] = "failed".into();
        payment
    }));
    shop.scenario(json!({"payments": history, "faults": [{"page": 2, "reply": {"http": 500}}]}))
        .await;
    shop.order(1, VA, "BUSY", "-10d", "-25h", OPEN).await;
    shop.order(2, VA, "QUIET", "-11d", "-1h", OPEN).await;
    for _ in 0..4 {
        shop.once_after("6s").await;
    }
    assert_eq!(shop.words().await, ["MENUNGGU overdue", "KADALUARSA"]);
    assert_eq!(
        shop.lines("select reference, last_error from reconciler.transactions order by 1").await,
        ["BUSY HTTP 500", "QUIET"]
    );
    assert_eq!(shop.line("select count(*) from reconciler.pauses").await, "0");

    shop.scenario(json!({"faults": []})).await;
    shop.once_after("1 minute").await;
    assert_eq!(shop.words().await, ["KADALUARSA"; 2]);
}

#[tokio::test]
async fn a_flagged_order_keeps_its_list_read() {
    let shop = Shop::open().await;
    shop.order(1, VA, "V", "-1h", "1h", OPEN).await;
    shop.pay_with(VA, "V", "-5m", json!({"amount": 50})).await;
    assert!(shop.once().await.events("unmatched_payment").is_empty());
    assert_eq!(shop.words().await, ["MENUNGGU amount_mismatch"]);
    shop.pay(VA, "V", "0s").await;
    assert_eq!(shop.once_after("10s").await.events("unmatched_payment")[0]["amount"], "50.00");
    assert_eq!(shop.words().await, ["SUKSES booked 1"]);
}

#[tokio::test]
async fn an_old_order_is_not_expired_on_a_reading_that_is_older_than_its_row() {
    let shop = Shop::open().await;
    shop.order(1, VA, "OPEN", "0s", "1d", OPEN).await;
    shop.once().await;
    shop.pay(VA, "V", "-2h").await;
    shop.order(2, VA, "V", "-3h", "-1h", OPEN).await;
    shop.once().await;
    shop.once_after("10s").await;
    assert_eq!(shop.events().await, ["V success reconciler"]);
}

#[tokio::test]
async fn the_default_settings_settle_an_invoice_that_has_a_history() {
    let mut shop = Shop::open().await;
    shop.default_pace();
    shop.order(1, VA, "V", "-10d", "-9d", OPEN).await;
    shop.order(2, VA, "V", "-5d", "-4d", "SUKSES").await;
    shop.pay(VA, "V", "-4d 23h").await;
    shop.strangers(VA, 2000, "-4d", "-1h").await;
    shop.order(3, VA, "V", "-1m", "1d", OPEN).await;
    shop.pay(VA, "V", "0s").await;
    let daemon = shop.daemon().await;
    shop.until_settled(2).await;
    daemon.stop().await;
    assert_eq!(shop.words().await, ["KADALUARSA", "SUKSES", "SUKSES booked 1"]);
}

#[tokio::test]
async fn an_open_order_that_waited_for_the_past_is_answered_once_that_is_read() {
    let shop = Shop::open().await;
    shop.strangers(LINK, 200, "-20h", "-1h").await;
    shop.order(1, LINK, "L", "-10h", "1d", OPEN).await;
    shop.once().await;
    let checked = "select last_checked_at is not null, last_error from reconciler.transactions";
    assert_eq!(shop.line(checked).await, "t");
}

#[tokio::test]
async fn a_quiet_round_is_one_request_and_an_old_entry_that_turns_paid_is_found_within_eight() {
    let shop = Shop::open().await;
    shop.order(1, LINK, "L", "-1h", "1d", OPEN).await;
    let attempt = shop.pay_with(LINK, "L", "-50m", json!({"status": "expired"})).await;
    shop.strangers(LINK, 250, "-40m", "-10m").await;
    shop.once().await;
    shop.change(attempt, json!({"status": "paid", "processed_at": moment("0s")})).await;
    let mut costs = Vec::new();
    while shop.words().await == [OPEN] && costs.len() < 9 {
        shop.sql(
            "update reconciler.transactions set next_check_at = now(), revision = revision + 1",
        )
        .await;
        costs.push(shop.cost_after("10s").await.1);
    }
    assert_eq!(costs, [1, 1, 1, 1, 1, 1, 1, 2]);
}
