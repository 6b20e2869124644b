//! The proof of a source's mapping, in `check` and in the daemon.

use crate::{
    callback::App,
    support::{shop::*, *},
};

/// Orders 1 to 3, made 3, 4 and 5 days ago, open for `open`, and paid ten minutes in.
async fn with_history(kind: &str, open: &str) -> Shop {
    let shop = Shop::open().await;
    for id in 1..=3 {
        let made = format!("-{}d", id + 2);
        shop.order(id, kind, &format!("70{id}"), &made, "", "SUKSES").await;
        let at = moment(&made) + chrono::TimeDelta::minutes(10);
        shop.change(shop.payment(kind, &format!("70{id}"), at), json!({})).await;
    }
    shop.sql(format!("update orders set ends = made + interval '{open}'")).await;
    shop
}

#[tokio::test]
async fn a_wrong_zone_is_contradicted_and_expires_nothing() {
    for (open, made, finding) in [
        ("30 minutes", "-15m", "outside its window"),
        ("1 day", "-23h 45m", "paid 430 minutes after it was made"),
    ] {
        let mut shop = with_history(VA, open).await;
        let app = App::start(&mut shop, 204).await;
        shop.order(4, VA, "704", made, "15m", "MENUNGGU").await;
        shop.sql("alter table orders alter made type timestamp, alter ends type timestamp").await;
        let cast = |column| format!("\"{column} at time zone 'Asia/Jakarta'\"");
        shop.settings(
            &SETTINGS.replace("\"made\"", &cast("made")).replace("\"ends\"", &cast("ends")),
        );
        let check = shop.cli(&["check"]).await.failed(1, "mapping of va_number is contradicted");
        assert!(check.says(finding), "{check:#?}");
        assert_eq!(shop.once().await.events("mapping_contradicted").len(), 1);
        assert_eq!(shop.words().await[3], "MENUNGGU");
        assert!(shop.cli(&["show", "704"]).await.ok().says("it is not written, because"));

        shop.settings(&SETTINGS.replace("pending =", "time_zone = 'UTC'\npending ="));
        assert!(shop.cli(&["check"]).await.ok().says("confirms 3 of 3 paid va_number rows"));
        shop.pay(VA, "704", "0s").await;
        shop.once_after("10 seconds").await;
        assert_eq!(shop.words().await[3], "SUKSES booked 1");
        assert_eq!(app.told("704"), ["transaction.pending", "transaction.success"]);
    }
}

#[tokio::test]
async fn a_wrong_reference_is_contradicted_and_mending_it_settles_the_order() {
    let mut shop = with_history(LINK, "1 hour").await;
    let app = App::start(&mut shop, 204).await;
    for id in [4, 5] {
        shop.order(id, LINK, &format!("70{id}"), "-2h", "-1h", "MENUNGGU").await;
    }
    shop.pay(LINK, "704", "-90m").await;
    // A kind that is mapped rightly does not vouch for another.
    shop.order(6, VA, "6", "-2h", "-1h", "SUKSES").await;
    shop.pay(VA, "6", "-90m").await;
    shop.settings(&SETTINGS.replace("reference = \"number\"", "reference = \"id\""));
    shop.cli(&["check"]).await.failed(1, "row 1 (payment_link 1): not known to Singapay");
    let daemon = shop.daemon().await;
    shop.until(
        "count(*) = 2 from reconciler.transactions where last_error like 'it is not written%'",
    )
    .await;
    assert_eq!(daemon.stop().await.events("mapping_contradicted").len(), 1);
    assert_eq!(shop.words().await[3..5], ["MENUNGGU", "MENUNGGU"]);

    shop.settings(SETTINGS);
    for _ in 0..2 {
        shop.once_after("1 minute").await;
    }
    assert_eq!(shop.words().await[3..5], ["SUKSES booked 1", "KADALUARSA"]);
    assert_eq!((app.told("4").len(), app.told("5").len()), (0, 0));
}

#[tokio::test]
async fn a_right_mapping_costs_one_request_and_a_person_may_overrule_a_contradiction() {
    let mut shop = with_history(VA, "1 hour").await;
    shop.strangers(VA, 250, "-1d", "-1m").await;
    shop.order(4, VA, "704", "-2h", "-1h", "MENUNGGU").await;
    shop.once().await;
    assert_eq!(shop.words().await[3], "KADALUARSA");
    let lists = shop.requests("list").await;
    let for_paid_rows = |seen: &&Seen| {
        ["701", "702", "703"].iter().any(|it| seen.target.contains(&format!("va_number={it}")))
    };
    assert_eq!(lists.iter().filter(for_paid_rows).count(), 1);

    shop.sql("update orders set total = 60000 where word = 'SUKSES'").await;
    for id in [5, 6] {
        shop.order(id, VA, &format!("70{id}"), "-2h", "-1h", "MENUNGGU").await;
    }
    assert!(shop.once_after("1 minute").await.says("paid, but Rp 50.000"));
    shop.cli(&["resolve", "705", "--status", "expired", "--note", "looked"]).await.ok();
    assert_eq!(shop.words().await[4..], ["KADALUARSA", "MENUNGGU"]);
    shop.set("source.0.check_mapping", "false");
    shop.cli(&["check"]).await.ok();
    shop.once().await;
    assert_eq!(shop.words().await[5], "KADALUARSA");
}

#[tokio::test]
async fn check_shows_another_gateways_rows_and_keeps_to_ten_requests() {
    let mut shop = with_history(VA, "1 hour").await;
    shop.order(4, VA, "8808123", "-1d", "-23h", "SUKSES").await;
    let check = shop.cli(&["check"]).await.ok();
    for text in [
        "confirms 3 of 4 paid va_number rows",
        "leave them out with `where`",
        "row 4 (va_number 8808123): not known",
    ] {
        assert!(check.says(text), "{text}: {check:#?}");
    }

    shop.everything_is("success").await;
    shop.sql("insert into orders (id, word, kind, number) select 100 + n, 'SUKSES', (array['card', 'qris', 'va', 'disbursement'])[1 + n % 4], n from generate_series(1, 40) n").await;
    shop.scenario(json!({"faults": [{"kind": "qris", "reply": {"http": 404, "message": "Transaction not found"}}]})).await;
    shop.set("singapay.rate_limit", "5/s");
    let before = shop.requests("").await.len();
    shop.cli(&["check"]).await.failed(1, "mapping of qris is contradicted");
    let requests = shop.requests("").await.split_off(before);
    // After the token and the account's trial.
    assert_eq!(requests.len(), 12);
    assert!(requests[11].at - requests[0].at >= 2 * SECOND);
}

#[tokio::test]
async fn a_wrong_zone_is_seen_through_a_view_an_interval_and_a_chance_match() {
    let mut shop = with_history(VA, "1 day").await;
    shop.order(4, VA, "704", "-23h 45m", "15m", "MENUNGGU").await;
    shop.sql(
        "create view shifted as select id, word, kind, number, total, account, name, paid_by,
             made - interval '7 hours' as made, ends - interval '7 hours' as ends from orders",
    )
    .await;
    let less = |column| format!("\"{column} - interval '7 hours'\"");
    let by_interval =
        SETTINGS.replace("\"made\"", &less("made")).replace("\"ends\"", &less("ends"));
    shop.set("source.0.dry_run", "true");
    for settings in [&SETTINGS.replace("\"orders\"", "\"shifted\""), &by_interval] {
        shop.settings(settings);
        shop.cli(&["check"]).await.failed(1, "paid 7 hours or more after");
    }

    // Order 3's payment falls in the window that order 5 seems to have.
    shop.set("source.0.dry_run", "false");
    shop.sql("update orders set ends = made + interval '1 hour' where id < 4").await;
    shop.order(5, VA, "703", "-4d 17h", "-4d 16h", "SUKSES").await;
    shop.pay(VA, "703", "-4d 16h 50m").await;
    shop.cli(&["check"]).await.failed(1, "were paid outside their windows");
    assert_eq!(shop.once().await.events("mapping_contradicted").len(), 1);
    assert_eq!(shop.words().await[3], "MENUNGGU");
}

#[tokio::test]
async fn paid_rows_on_other_accounts_test_the_mapping_too() {
    let shop = with_history(LINK, "1 hour").await;
    shop.order(4, LINK, "704", "-2h", "-1h", "MENUNGGU").await;
    shop.sql("update orders set account = 'OTHER' where id = 4").await;
    shop.settings(&SETTINGS.replace("reference = \"number\"", "reference = \"id\""));
    assert_eq!(shop.once().await.events("mapping_contradicted").len(), 1);
    assert_eq!(shop.words().await[3], "MENUNGGU");

    shop.settings(SETTINGS);
    shop.once_after("1 minute").await;
    assert_eq!(shop.words().await[3], "KADALUARSA");
}

#[tokio::test]
async fn an_expiry_that_was_found_on_the_wrong_account_is_not_written_once_that_is_mended() {
    for dry_run in ["false", "true"] {
        let mut shop = Shop::open().await;
        for id in 1..=4 {
            let (number, word) = (format!("70{id}"), if id < 4 { "SUKSES" } else { "MENUNGGU" });
            shop.order(id, VA, &number, "-2h", "-1h", word).await;
            shop.pay_with(VA, &number, "-90m", json!({"account": "RIGHT"})).await;
        }
        shop.set("source.0.dry_run", dry_run);
        shop.once().await;
        assert!(shop.states().await.contains(&"704 expired".into()));

        shop.set("source.0.dry_run", "false");
        shop.set("singapay.account_id", "RIGHT");
        shop.once_after("1 minute").await;
        assert_eq!(shop.words().await[3], "SUKSES booked 1");
    }
}

#[tokio::test]
async fn late_payments_that_the_daemon_has_settled_say_nothing_of_the_mapping() {
    let shop = with_history(VA, "1 hour").await;
    shop.strangers(VA, 250, "-1d", "-1m").await;
    for id in 4..=8 {
        shop.order(id, VA, &format!("70{id}"), "-5h", "-4h", "MENUNGGU").await;
        shop.pay(VA, &format!("70{id}"), "-1h").await;
    }
    shop.once().await;
    shop.order(9, VA, "709", "-2h", "-1h", "MENUNGGU").await;
    assert!(shop.once_after("1 minute").await.events("mapping_contradicted").is_empty());
    assert_eq!(shop.words().await[7..], ["SUKSES booked 1", "KADALUARSA"]);
    assert!(shop.cli(&["check"]).await.ok().says("confirms 3 of 3 paid va_number rows"));
}
