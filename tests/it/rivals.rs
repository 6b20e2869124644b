//! The app gives a payment to another order than the daemon would.

use crate::{
    support::{shop::*, *},
    webhooks::{RESEND, open, with_writes},
};

fn waiting(after: &str) -> String {
    SETTINGS.replace("write.success = {", &format!("write.success = {{ after = '{after}',"))
}

/// January's bill, which is order 1, expired 23 days ago. February's is open.
async fn two_bills(shop: &Shop, kind: &str) {
    shop.order(1, kind, "7000", "-33d", "-23d", "MENUNGGU").await;
    shop.order(2, kind, "7000", "-3d", "7d", "MENUNGGU").await;
    shop.once().await;
}

#[tokio::test]
async fn a_payment_that_the_app_gave_to_an_old_debt_does_not_pay_the_open_bill_too() {
    // A row that was written expired is not watched, so nobody saw when it was marked.
    for (kind, expiry, in_the_end) in [
        (VA, "action = 'none'", "MENUNGGU"),
        (VA, "status = 'KADALUARSA'", "MENUNGGU conflict"),
        (LINK, "action = 'none'", "MENUNGGU"),
    ] {
        let shop = Shop::open().await;
        shop.settings(&SETTINGS.replace("status = \"KADALUARSA\"", expiry));
        two_bills(&shop, kind).await;
        shop.pay(kind, "7000", "0s").await;
        shop.mark(1, "SUKSES").await;
        for _ in 0..2 {
            shop.once_after("20 minutes").await;
        }
        assert_eq!(shop.words().await, ["SUKSES", "MENUNGGU"], "{kind}, {expiry}");
        shop.once_after("8 days").await;
        assert_eq!(shop.words().await[1], in_the_end, "{kind}, {expiry}");
    }
}

#[tokio::test]
async fn a_second_payment_pays_the_open_bill_and_so_does_one_made_after_cash_was_seen() {
    let shop = Shop::open().await;
    shop.settings(&SETTINGS.replace("status = \"KADALUARSA\"", "action = 'none'"));
    two_bills(&shop, VA).await;
    shop.order(3, VA, "7001", "-33d", "-23d", "MENUNGGU").await;
    shop.order(4, VA, "7001", "-3d", "7d", "MENUNGGU").await;
    shop.once().await;
    shop.pay(VA, "7000", "0s").await;
    shop.sql("update orders set word = 'SUKSES' where id in (1, 3)").await;
    shop.once().await;
    shop.pass_time("1 hour").await;
    for number in ["7000", "7001"] {
        shop.pay(VA, number, "0s").await;
    }
    shop.once_after("1 minute").await;
    assert_eq!(shop.words().await, ["SUKSES", "SUKSES booked 1", "SUKSES", "SUKSES booked 1"]);
}

#[tokio::test]
async fn a_payer_who_has_been_a_bill_behind_for_over_a_year_is_not_booked_ahead_at_the_first_start()
{
    for expires in [true, false] {
        let shop = Shop::open().await;
        for month in 0..=20 {
            let ago = |days: u32| format!("-{}d", (20 - month) * 30 + days - 10);
            let (word, ends) =
                if month < 20 { ("SUKSES", ago(5)) } else { ("MENUNGGU", "5d".into()) };
            shop.order(month, VA, "7000", &ago(15), if expires { &ends } else { "" }, word).await;
            if month >= 9 {
                shop.pay(VA, "7000", &ago(12)).await;
            }
        }
        shop.once().await;
        shop.once_after("6 days").await;
        assert_eq!(shop.words().await[20], "MENUNGGU conflict");
    }
}

#[tokio::test]
async fn a_write_or_a_webhook_that_waited_is_held_if_the_app_has_credited_another_bill_since() {
    for is_a_webhook in [true, false] {
        let (shop, handler) = open(RESEND).await;
        match is_a_webhook {
            true => with_writes(
                &shop,
                &handler,
                &format!("{RESEND}\nwrite.expired.status = 'KADALUARSA'"),
            ),
            false => shop.settings(&waiting("10m")),
        }
        two_bills(&shop, VA).await;
        shop.pay(VA, "7000", "0s").await;
        shop.once_after("20 seconds").await;
        assert_eq!(shop.states().await, ["7000 expired", "7000 success"]);
        shop.mark(1, "SUKSES").await;
        shop.pass_time("10 minutes").await;
        let daemon = shop.daemon().await;
        assert!(
            daemon.logged("needs_review").await["error"].as_str().unwrap().starts_with("row 1 on")
        );
        daemon.stop().await;
        assert_eq!(shop.words().await, ["SUKSES", "MENUNGGU write_failed"]);

        // Nobody looks. A month later the app credits February, and March must not be booked.
        shop.pass_time("30 days").await;
        shop.order(3, VA, "7000", "-3d", "7d", "MENUNGGU").await;
        shop.pay(VA, "7000", "0s").await;
        shop.once_after("20 seconds").await;
        shop.mark(2, "SUKSES").await;
        shop.once_after("10 minutes").await;
        assert_eq!(shop.words().await, ["SUKSES", "SUKSES", "MENUNGGU write_failed"]);
        assert!(handler.heard("7000").is_empty());

        shop.cli(&["resolve", "INV-3", "--status", "success", "--note", "January was cash"])
            .await
            .ok();
        shop.once_after("1 minute").await;
        assert_eq!(shop.words().await[2], "SUKSES booked 1");
    }
}

#[tokio::test]
async fn the_writes_of_a_dry_run_are_counted_again_when_it_ends() {
    let mut shop = Shop::open().await;
    shop.set("source.0.dry_run", "true");
    shop.order(1, VA, "7000", "-33d", "-23d", "KADALUARSA").await;
    shop.order(2, VA, "7000", "-3d", "7d", "MENUNGGU").await;
    shop.order(3, VA, "7003", "-3d", "7d", "MENUNGGU").await;
    for number in ["7000", "7003"] {
        shop.pay(VA, number, "-1h").await;
    }
    shop.once().await;
    shop.mark(1, "SUKSES").await;
    shop.set("source.0.dry_run", "false");
    shop.once_after("2 days").await;
    assert_eq!(shop.words().await, ["SUKSES", "MENUNGGU write_failed", "SUKSES booked 1"]);
}

#[tokio::test]
async fn a_payment_in_the_name_of_one_order_never_pays_an_older_one() {
    let shop = Shop::open().await;
    shop.settings(&format!("{SETTINGS}also_closed = ['BATAL']"));
    for (id, word) in [(2, "BATAL"), (4, "GAGAL"), (6, "KADALUARSA"), (8, "DIHAPUS")] {
        let number = format!("700{id}");
        shop.order(id - 1, VA, &number, "-5h", "1h", "MENUNGGU").await;
        shop.order(id, VA, &number, "-2h", "1h", word).await;
        shop.pay_with(VA, &number, "-1h", json!({"merchant_reference": format!("INV-{id}")})).await;
    }
    assert_eq!(shop.once().await.events("closed_order_paid").len(), 3);
    shop.once_after("2 hours").await;
    assert_eq!(Vec::from_iter(shop.words().await.into_iter().step_by(2)), ["KADALUARSA"; 4]);
}

#[tokio::test]
async fn with_after_singapays_own_webhook_goes_first_and_nothing_is_booked_twice() {
    let shop = Shop::open().await;
    assert!(shop.cli(&["check"]).await.ok().says("write.success has a `then` and no `after`"));
    shop.settings(&waiting("10m"));
    for id in 1..=31 {
        shop.order(id, VA, &id.to_string(), "0s", "5m", "MENUNGGU").await;
    }
    let check = shop.cli(&["check"]).await.ok();
    assert!(
        !check.says("no `after`") && check.says("`after` is 10m, which outlasts"),
        "{check:#?}"
    );
    let replicas = [shop.daemon().await, shop.daemon().await];
    for id in 1..=31 {
        shop.pay(VA, &id.to_string(), "0s").await;
    }
    shop.until_settled(31).await;
    // Singapay's webhooks come, but for the last, to a handler with no guard.
    shop.sql("update orders set word = 'SUKSES' where id < 31; insert into ledger select generate_series(1, 30)").await;
    shop.until("count(write_due_at) = 1 from reconciler.transactions").await;
    drop(replicas);
    shop.once_after("8 minutes").await;
    assert_eq!(shop.words().await[30], "MENUNGGU");
    shop.once_after("2 minutes").await;
    assert_eq!(shop.words().await, ["SUKSES booked 1"; 31]);
}

#[tokio::test]
async fn after_does_not_delay_a_person_and_a_shorter_one_takes_effect_at_a_restart() {
    let shop = Shop::open().await;
    shop.settings(&waiting("2h"));
    shop.everything_is("success").await;
    for id in 1..=2 {
        shop.order(id, "qris", &id.to_string(), "0s", "", "MENUNGGU").await;
    }
    shop.once().await;
    shop.once_after("1 hour").await;
    shop.cli(&["resolve", "1", "--status", "success", "--note", "at the counter"]).await.ok();
    assert_eq!(shop.words().await, ["SUKSES booked 1", "MENUNGGU"]);
    shop.settings(&waiting("10m"));
    shop.once().await;
    assert_eq!(shop.words().await, ["SUKSES booked 1"; 2]);
    shop.settings(
        &SETTINGS.replace("status = \"KADALUARSA\"", "action = 'none'\nwrite.expired.after = '1m'"),
    );
    shop.cli(&["check"]).await.failed(2, r#"after is only for action = "update""#);
}

#[tokio::test]
async fn the_bill_after_a_held_one_is_counted_too_though_its_write_does_not_wait() {
    for success in ["then = \"insert into ledger values ($1::int)\"", "action = 'none'"] {
        let mut shop = Shop::open().await;
        let (reading, _) = SETTINGS.split_once("write.success").unwrap();
        shop.settings(&format!(
            "{reading}write.success = {{ status = 'SUKSES', {success} }}\nwrite.expired.action = 'none'"
        ));
        shop.set("source.0.dry_run", "true");
        two_bills(&shop, VA).await;
        shop.pay(VA, "7000", "0s").await;
        shop.once_after("20 seconds").await;
        shop.mark(1, "SUKSES").await;
        shop.set("source.0.dry_run", "false");
        shop.once().await;
        assert_eq!(shop.words().await, ["SUKSES", "MENUNGGU write_failed"], "{success}");
        let sweep =
            ["resolve", "--review", "write_failed", "--status", "success", "--note", "x", "--yes"];
        assert!(shop.cli(&sweep).await.ok().says("Done: 0. Left: 1."));

        shop.pass_time("30 days").await;
        shop.order(3, VA, "7000", "-3d", "7d", "MENUNGGU").await;
        shop.pay(VA, "7000", "0s").await;
        shop.mark(2, "SUKSES").await;
        shop.once_after("20 seconds").await;
        assert_eq!(shop.words().await, ["SUKSES", "SUKSES", "MENUNGGU write_failed"], "{success}");
    }
}

#[tokio::test]
async fn an_order_that_goes_to_an_unknown_word_while_a_write_waits_may_have_its_payment() {
    let shop = Shop::open().await;
    shop.settings(&waiting("10m"));
    two_bills(&shop, VA).await;
    shop.pay(VA, "7000", "0s").await;
    shop.once_after("20 seconds").await;
    shop.mark(1, "DIKIRIM").await;
    shop.once_after("10 minutes").await;
    assert_eq!(shop.words().await, ["DIKIRIM", "MENUNGGU write_failed"]);
}

#[tokio::test]
async fn an_order_that_the_app_has_booked_is_not_booked_again_when_it_is_put_back() {
    let shop = Shop::open().await;
    shop.settings(&waiting("10m"));
    for id in 1..=3 {
        shop.order(id, VA, &id.to_string(), "-1m", "1d", "MENUNGGU").await;
    }
    // The daemon hears of the third payment only after the app has.
    for number in ["1", "2"] {
        shop.pay(VA, number, "0s").await;
    }
    shop.once().await;
    shop.pay(VA, "3", "0s").await;
    shop.sql("update orders set word = 'SUKSES'; insert into ledger select id from orders").await;
    shop.once_after("20 seconds").await;
    shop.sql("update orders set word = 'MENUNGGU', ends = ends + interval '30 days' * (id % 2)")
        .await;
    for _ in 0..2 {
        shop.once_after("20 minutes").await;
    }
    assert_eq!(shop.words().await, ["MENUNGGU booked 1 conflict"; 3]);
}
