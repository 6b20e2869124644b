//! The audit of a shop whose customers try again or pay late, and whose staff correct rows.

use crate::support::{day::*, shop::*, *};

/// "type certain" of each finding, sorted.
fn certainty(audit: &Finished) -> Vec<String> {
    let all = audit.json()["findings"].as_array().unwrap().clone();
    let mut lines = Vec::from_iter(
        all.iter().map(|it| format!("{} {}", it["type"].as_str().unwrap(), it["certain"])),
    );
    lines.sort();
    lines
}

#[tokio::test]
async fn an_order_that_was_audited_as_paid_and_is_paid_again_under_a_new_reference_is_paid_twice() {
    for (kind, first) in [
        ("disbursement", "success"),
        ("qris", "success"),
        (LINK, "success"),
        ("disbursement", "pending"),
    ] {
        let (shop, mut day, mut next) = (Shop::open().await, Day::ago(4), Day::ago(3));
        let (old, new) = (day.both(kind, 100.0, "SUKSES", first), next.reference(kind, 100.0));
        day.send(&shop).await;
        day.audit(&shop).await;
        shop.sql(format!("update orders set number = '{new}'")).await;
        next.entry(kind, &new, 7200.0, "success");
        next.send(&shop).await;
        if first == "pending" {
            next.audit(&shop).await.ok();
            day.entry(kind, &old, 100.0, "success");
            day.send(&shop).await;
        }
        let audit = next.audit(&shop).await;
        assert_eq!(findings(&audit), [format!("paid_twice {kind} {old}")], "{}", audit.stdout);
    }
}

#[tokio::test]
async fn a_refund_that_the_daemon_has_seen_is_believed_over_the_list() {
    for kind in ["disbursement", "card"] {
        let (mut shop, mut day) = (Shop::open().await, Day::ago(3));
        shop.set("polling.recheck.success", "20s");
        let reference = day.both(kind, 100.0, "MENUNGGU", "success");
        day.send(&shop).await;
        shop.once().await;
        shop.pass_time("10s").await;
        day.audit(&shop).await.ok();
        day.entry(kind, &reference, 100.0, "refunded");
        day.send(&shop).await;
        shop.once_after("1 minute").await;
        shop.pass_time("10s").await;
        assert_eq!(
            findings(&Day::ago(1).audit(&shop).await),
            [format!("not_paid_at_singapay {kind} {reference}")]
        );
    }
}

#[tokio::test]
async fn an_order_that_is_paid_on_its_earlier_link_or_number_the_next_day_counts_on_that_day() {
    for kind in [LINK, VA] {
        let (shop, mut day, mut next) = (Shop::open().await, Day::ago(4), Day::ago(3));
        day.order(kind, "7001", 80_000.0, "MENUNGGU")["ends"] = json!(moment("1d"));
        day.send(&shop).await;
        day.audit(&shop).await.ok();
        shop.sql("update orders set number = '7002', word = 'SUKSES'").await;
        next.entry(kind, "7001", 7200.0, "success");
        next.send(&shop).await;
        for (day, count) in [(&next, 1), (&day, 0), (&next, 1)] {
            let totals = day.audit(&shop).await.ok().json()["totals"][0].clone();
            assert_eq!([&totals["ours"]["count"], &totals["singapay"]["count"]], [count; 2]);
        }
    }
}

#[tokio::test]
async fn a_row_that_is_corrected_after_an_audit_keeps_no_other_order_from_its_payment() {
    for correction in ["word = 'GAGAL'", "word = 'KADALUARSA'", "number = '7999', word = 'GAGAL'"] {
        let (shop, mut day) = (Shop::open().await, Day::ago(2));
        day.order(VA, "7000", 100.0, "SUKSES");
        day.order(VA, "7000", 20_000.0, "MENUNGGU");
        day.entry(VA, "7000", 20_100.0, "success");
        day.send(&shop).await;
        day.audit(&shop).await;
        shop.sql(format!("update orders set {correction} where word = 'SUKSES'")).await;
        day.audit(&shop).await.failed(3, "order_not_paid");
        shop.once().await;
        assert_eq!(shop.words().await[1], "SUKSES booked 1", "{correction}");
        day.audit(&shop).await.ok();
    }
}

#[tokio::test]
async fn a_second_payment_on_a_retry_is_no_order_to_fulfil() {
    let (shop, mut day) = (Shop::open().await, Day::ago(2));
    for (second, word) in [(100.0, "KADALUARSA"), (200.0, "SUKSES")] {
        let reference = day.reference("qris", second);
        day.order("qris", &reference, second, word)["name"] = "INV-1".into();
        day.entry("qris", &reference, second, "success");
    }
    day.both("qris", 300.0, "MENUNGGU", "success");
    day.send(&shop).await;
    day.audit(&shop).await;
    shop.sql("update orders set kind = 'va_number', number = '7000', total = 54000, word = 'SUKSES' where word = 'MENUNGGU'").await;
    day.entry(VA, "7000", 400.0, "success")["amount"] = 54_000.into();
    day.send(&shop).await;
    let audit = shop.cli(&["audit", "--date", &day.date(), "--reread", "--json"]).await;
    assert_eq!(certainty(&audit), ["paid_twice false", "paid_twice true"]);
}

#[tokio::test]
async fn bills_that_were_paid_together_or_ahead_get_no_certain_finding() {
    let (shop, mut earlier, mut day) = (Shop::open().await, Day::ago(5), Day::ago(2));
    for (second, number) in [(100.0, "TOGETHER"), (200.0, "AHEAD")] {
        earlier.order(VA, number, second, "SUKSES");
        day.order(VA, number, second, "SUKSES");
    }
    day.entry(VA, "TOGETHER", 300.0, "success")["amount"] = 100_000.into();
    for second in [300.0, 400.0] {
        earlier.entry(VA, "AHEAD", second, "success");
    }
    earlier.send(&shop).await;
    day.send(&shop).await;
    let found = certainty(&shop.cli(&["audit", "--from", &earlier.date(), "--json"]).await);
    assert!(found.len() == 4 && found.iter().all(|it| it.ends_with("false")), "{found:?}");
}

#[tokio::test]
async fn a_late_payer_is_not_accused_for_longer_than_the_payment_is_unread() {
    let (shop, mut day, mut soon, mut late) =
        (Shop::open().await, Day::ago(20), Day::ago(19), Day::ago(5));
    let [va, link, late_link] = [(VA, 100.0), (LINK, 200.0), (LINK, 300.0)]
        .map(|(kind, at)| day.both(kind, at, "SUKSES", ""));
    late.entry(VA, &va, 100.0, "success");
    soon.entry(LINK, &link, 200.0, "success");
    late.entry(LINK, &late_link, 300.0, "success");
    for day in [&mut day, &mut soon, &mut late] {
        day.send(&shop).await;
    }
    assert_eq!(
        findings(&day.audit(&shop).await),
        [format!("not_paid_at_singapay {LINK} {late_link}")]
    );
    late.audit(&shop).await.ok();
    shop.cli(&["audit", "--open"]).await.ok();
}

#[tokio::test]
async fn two_orders_with_one_name_are_found_on_the_day_that_the_second_is_paid() {
    let (shop, mut day, mut later) = (Shop::open().await, Day::ago(6), Day::ago(2));
    for (second, number) in [(100.0, "7001"), (200.0, "7002")] {
        let order = day.order(VA, number, second, "SUKSES");
        (order["name"], order["ends"]) = ("INV-1".into(), json!(moment("1d")));
    }
    day.entry(VA, "7001", 300.0, "success");
    later.entry(VA, "7002", 300.0, "success");
    day.send(&shop).await;
    later.send(&shop).await;
    assert_eq!(findings(&later.audit(&shop).await), [format!("paid_twice {VA} 7002")]);
}

#[tokio::test]
async fn a_new_status_in_the_settings_keeps_archived_orders_and_a_corrected_account_closes_its_finding()
 {
    let (shop, mut day) = (Shop::open().await, Day::ago(3));
    let qris = day.both("qris", 100.0, "SUKSES", "");
    day.entry("qris", &qris, 100.0, "success")["account"] = "MAIN".into();
    let card = day.both("card", 200.0, "SUKSES", "");
    day.entry("card", &card, 200.0, "success")["account"] = "BRANCH".into();
    day.send(&shop).await;
    assert_eq!(findings(&day.audit(&shop).await).len(), 1);
    shop.sql("delete from orders where kind = 'qris'; update orders set account = 'BRANCH'").await;
    Day::ago(2).audit(&shop).await.ok();
    shop.cli(&["audit", "--open"]).await.ok();

    shop.settings(&format!("{SETTINGS}also_closed = ['BATAL']"));
    day.audit(&shop).await.ok();
}
