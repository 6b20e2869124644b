//! The audit of a day whose orders and payments reach into other days.

use crate::support::{day::*, shop::*, *};

async fn send(shop: &Shop, days: impl IntoIterator<Item = &mut Day>) {
    for day in days {
        day.send(shop).await;
    }
}

#[tokio::test]
async fn a_replayed_id_is_the_later_orders_fault_and_a_second_payment_is_seen_after_weeks() {
    let (shop, mut old, mut new) = (Shop::open().await, Day::ago(45), Day::ago(3));
    let mut expected = Vec::new();
    for (second, kind) in [(100.0, "card"), (200.0, "qris"), (300.0, "disbursement")] {
        let reference = old.both(kind, second, "SUKSES", "success");
        new.order(kind, &reference, second, "SUKSES");
        expected.push(format!("not_paid_at_singapay {kind} {reference}"));
    }
    for (second, kind) in [(400.0, VA), (500.0, LINK)] {
        let reference = old.reference(kind, second);
        old.order(kind, &reference, second, "SUKSES")["ends"] = Value::Null;
        old.entry(kind, &reference, second, "success");
        new.entry(kind, &reference, second, "success");
        expected.push(format!("paid_twice {kind} {reference}"));
    }
    send(&shop, [&mut old, &mut new]).await;
    expected.sort();
    assert_eq!(findings(&new.audit(&shop).await), expected);
    assert_eq!(new.audit(&shop).await.json()["findings"][0]["day"], new.date());
    let first = old.audit(&shop).await.json();
    assert!(first["findings"].as_array().unwrap().iter().all(|it| it["day"] == new.date()));
    assert_eq!(findings(&shop.cli(&["audit", "--open", "--json"]).await), expected);
}

#[tokio::test]
async fn what_was_paid_or_sent_on_a_later_day_is_no_finding_on_either() {
    let shop = Shop::open().await;
    let [mut made, mut late, mut last] = [14, 12, 4].map(Day::ago);
    for (second, kind) in [(100.0, VA), (200.0, LINK)] {
        let reference = made.reference(kind, second);
        made.order(kind, &reference, second, "SUKSES")["ends"] = json!(moment("0s"));
        last.entry(kind, &reference, second, "success");
    }
    for (second, kind) in [(300.0, VA), (400.0, "disbursement")] {
        let reference = made.both(kind, second, "SUKSES", "");
        late.entry(kind, &reference, second, "success");
    }
    late.both("disbursement", 500.0, "GAGAL", "refunded");
    send(&shop, [&mut made, &mut late, &mut last]).await;
    shop.scenario(json!({"gateway": {"unnamed_payouts": true}})).await;
    for day in [late, made, last] {
        assert_eq!(findings(&day.audit(&shop).await), [""; 0], "{}", day.date());
    }
}

#[tokio::test]
async fn a_payment_under_an_orders_name_is_the_same_finding_in_any_run() {
    let (shop, mut first, mut second) = (Shop::open().await, Day::ago(4), Day::ago(3));
    first.both("qris", 100.0, "SUKSES", "success");
    let again = second.reference("qris", 100.0);
    second.entry("qris", &again, 100.0, "success")["merchant_reference"] =
        format!("INV-{}", first.id(100.0)).into();
    send(&shop, [&mut first, &mut second]).await;
    assert_eq!(findings(&second.audit(&shop).await), [format!("paid_twice qris {again}")]);
    first.audit(&shop).await.ok();
    shop.cli(&["audit", "--from", &first.date()]).await.failed(3, "#1 paid_twice");
    assert_eq!(
        shop.line("select count(*), count(closed_at) from reconciler.findings").await,
        "1 0"
    );
}

#[tokio::test]
async fn a_row_that_is_used_again_is_not_paid_by_its_last_order() {
    let (shop, mut old, mut new) = (Shop::open().await, Day::ago(31), Day::ago(1));
    old.both("disbursement", 100.0, "MENUNGGU", "success");
    new.entry("disbursement", "AGAIN", 100.0, "failed");
    send(&shop, [&mut old, &mut new]).await;
    shop.once().await;
    shop.sql(format!(
        "update orders set number = 'AGAIN', word = 'MENUNGGU', made = '{}'",
        new.start
    ))
    .await;
    shop.once().await;
    shop.sql("update orders set word = 'SUKSES'").await;
    assert_eq!(findings(&new.audit(&shop).await), ["not_paid_at_singapay disbursement AGAIN"]);
}

#[tokio::test]
async fn what_the_daemon_has_read_costs_no_page_and_a_card_is_asked_again_after_its_second_day() {
    let (shop, mut day) = (Shop::open().await, Day::ago(3));
    let card = day.both("card", 100.0, "SUKSES", "success");
    for (second, kind) in [(200.0, VA), (300.0, LINK)] {
        day.both(kind, second, "MENUNGGU", "success");
    }
    day.send(&shop).await;
    shop.once().await;
    let before = shop.requests("list").await.len();
    day.audit(&shop).await.ok();
    let pages = shop.requests("list").await.split_off(before);
    assert!(pages.iter().all(|page| page.target.contains("/disbursement/")), "{}", pages.len());

    shop.sql(format!("update reconciler.audit_asks set asked_at = '{}'", day.start)).await;
    day.entry("card", &card, 100.0, "refunded");
    day.send(&shop).await;
    assert_eq!(findings(&day.audit(&shop).await), [format!("not_paid_at_singapay card {card}")]);
}

#[tokio::test]
async fn an_entry_that_failed_is_checked_against_a_row_with_no_date_and_an_unknown_word_is_named() {
    let (shop, mut day) = (Shop::open().await, Day::ago(3));
    shop.settings(&SETTINGS.replace(r#"created_at = "made", "#, ""));
    let failed = day.both("disbursement", 100.0, "SUKSES", "failed");
    let odd = day.both("qris", 200.0, "SUKSES", "void");
    day.send(&shop).await;
    let audit = day.audit(&shop).await.failed(1, &format!("{odd} is void"));
    assert_eq!(findings(&audit), [format!("not_paid_at_singapay disbursement {failed}")]);

    // It has not ended whole, and yet nothing of it is believed.
    let before = shop.requests("list").await.len();
    shop.cli(&["audit", "--date", &day.date(), "--reread"]).await;
    assert_eq!(shop.requests("list").await.len(), before * 2);
}

#[tokio::test]
async fn a_finding_closes_though_its_day_is_older_than_retention() {
    let (mut shop, day) = (Shop::open().await, Day::ago(9));
    shop.settings("");
    shop.set("retention.keep", "7d");
    let insert = "insert into reconciler.transactions (kind, reference, status, created_at)";
    shop.sql(format!("{insert} values ('card', 'A', 'success', '{}')", day.start)).await;
    day.audit(&shop).await.failed(3, "");
    shop.sql("update reconciler.transactions set status = 'failed'").await;
    day.audit(&shop).await.ok();
}

#[tokio::test]
async fn an_account_whose_inquiries_all_fail_does_not_keep_the_others_unaudited() {
    let (shop, mut day) = (Shop::open().await, Day::ago(3));
    for n in 1..=20 {
        day.order("card", &format!("C{n}"), f64::from(n), "SUKSES")["account"] =
            if n < 20 { "AAA" } else { "ZZZ" }.into();
    }
    day.send(&shop).await;
    shop.scenario(json!({"faults": [{"account": "AAA", "reply": {"http": 500}}]})).await;
    day.audit(&shop).await.failed(1, "HTTP 500");
    assert_eq!(findings(&day.audit(&shop).await), ["not_paid_at_singapay card C20"]);
    assert!(shop.requests("inquiry").await.len() < 12);
}
