//! What must not come out `clean`.

use crate::support::{day::*, shop::*, *};

const HOUR: f64 = 3600.0;

#[tokio::test]
async fn an_order_that_is_forged_after_its_audit_is_found_by_the_next_whatever_its_day() {
    let (shop, mut monday, tuesday) = (Shop::open().await, Day::ago(4), Day::ago(3));
    let (mut unaudited, mut old) = (Day::ago(60), Day::ago(200));
    let mut expected = Vec::new();
    for (n, kind) in (1..).zip([VA, LINK, "qris", "card", "disbursement"]) {
        for day in [&mut monday, &mut unaudited] {
            let reference = day.both(kind, f64::from(n), "KADALUARSA", "");
            expected.push(format!("not_paid_at_singapay {kind} {reference}"));
        }
    }
    // The daemon expires this one, and from then on it is tracked.
    expected.push(format!("not_paid_at_singapay {VA} {}", old.both(VA, 1.0, "MENUNGGU", "")));
    monday.both("qris", 100.0, "SUKSES", "success");
    for day in [&mut monday, &mut unaudited, &mut old] {
        day.send(&shop).await;
    }
    shop.once().await;
    monday.audit(&shop).await.ok();
    tuesday.audit(&shop).await.ok();
    assert_eq!(tuesday.audit(&shop).await.ok().json()["requests"], 0);

    shop.sql("update orders set word = 'SUKSES'").await;
    expected.sort();
    for _ in 0..2 {
        assert_eq!(findings(&tuesday.audit(&shop).await.failed(3, "")), expected);
    }
    shop.sql(format!("update orders set word = 'GAGAL' where id <> {}", monday.id(100.0))).await;
    Day::ago(2).audit(&shop).await.ok();
    shop.cli(&["audit", "--open"]).await.ok();
}

#[tokio::test]
async fn a_row_of_our_own_table_that_changes_or_is_backdated_is_taken_in_too() {
    let (shop, monday, tuesday) = (Shop::open().await, Day::ago(4), Day::ago(3));
    shop.settings("");
    let insert = |reference: &str, status: &str| {
        format!(
            "insert into reconciler.transactions (kind, reference, amount, status, created_at) values ('card', '{reference}', 5, '{status}', '{}')",
            monday.start
        )
    };
    shop.sql(insert("A", "expired")).await;
    monday.audit(&shop).await.ok();
    shop.sql("update reconciler.transactions set status = 'success'").await;
    shop.sql(insert("B", "success")).await;
    assert_eq!(
        findings(&tuesday.audit(&shop).await),
        ["not_paid_at_singapay card A", "not_paid_at_singapay card B"]
    );
}

#[tokio::test]
async fn a_payout_that_is_marked_done_is_followed_until_it_ends_even_once_it_is_accepted() {
    for kind in ["disbursement", "ewallet_payout"] {
        let (shop, mut day) = (Shop::open().await, Day::ago(12));
        let payout = day.both(kind, 100.0, "SUKSES", "pending");
        day.send(&shop).await;
        for day in [&day, &Day::ago(11)] {
            assert_eq!(
                findings(&day.audit(&shop).await),
                [format!("payout_stuck {kind} {payout}")]
            );
        }
        shop.cli(&["audit", "accept", "1", "--note", "Singapay is looking into it"]).await.ok();
        Day::ago(10).audit(&shop).await.ok();
        day.entry(kind, &payout, 100.0, "failed");
        day.send(&shop).await;
        let expected = [format!("not_paid_at_singapay {kind} {payout}")];
        assert_eq!(findings(&Day::ago(1).audit(&shop).await), expected);
        assert_eq!(
            shop.lines("select type from reconciler.findings where closed_at is null").await,
            ["not_paid_at_singapay"]
        );
    }
}

#[tokio::test]
async fn a_payout_that_was_a_success_is_read_again_on_each_day_of_look_back() {
    let (shop, mut day) = (Shop::open().await, Day::ago(4));
    let kinds = ["disbursement", "qris_payout"];
    let payouts = [100.0, 200.0]
        .into_iter()
        .zip(kinds)
        .map(|(at, kind)| (day.both(kind, at, "SUKSES", "success"), at, kind));
    let payouts = Vec::from_iter(payouts);
    day.send(&shop).await;
    day.audit(&shop).await.ok();
    for (reference, at, kind) in &payouts {
        day.entry(kind, reference, *at, "failed");
    }
    day.send(&shop).await;
    shop.sql(
        "update reconciler.audit_readings set began_at = began_at - interval '1 day';
         update reconciler.audit_asks set asked_at = asked_at - interval '1 day'",
    )
    .await;
    assert_eq!(findings(&day.audit(&shop).await).len(), 2);
}

#[tokio::test]
async fn a_theft_is_found_in_a_shop_that_sends_no_payouts_and_unread_lists_are_named() {
    let (shop, mut day) = (Shop::open().await, Day::ago(2));
    day.both(VA, 100.0, "SUKSES", "success");
    day.entry("disbursement", "THIEF", 200.0, "success")["amount"] = 48_000_000.into();
    day.send(&shop).await;
    let audit = day.audit(&shop).await;
    assert_eq!(findings(&audit), ["no_order disbursement THIEF"]);
    let gaps = |audit: &Finished| {
        let gaps = audit.json()["not_covered"].as_array().unwrap().clone();
        Vec::from_iter(
            gaps.iter().map(|it| format!("{} {}", it["reason"], it["kind"]).replace('"', "")),
        )
    };
    let left_out = ["qris", "ewallet", LINK].map(|kind| format!("list_left_out {kind}"));
    assert_eq!(gaps(&audit), left_out);

    shop.scenario(
        json!({"faults": [{"kind": "disbursement", "reply": {"http": 403, "code": "SP403"}}]}),
    )
    .await;
    assert_eq!(gaps(&Day::ago(1).audit(&shop).await.ok())[0], "list_not_offered disbursement");
    // Nobody has seen that its cause has ended.
    let again = shop.cli(&["audit", "--date", &day.date(), "--reread", "--json"]).await;
    assert_eq!(findings(&again), ["no_order disbursement THIEF"]);
}

#[tokio::test]
async fn a_finding_stays_when_its_row_can_no_longer_be_read_and_closes_when_the_row_is_corrected() {
    let (shop, mut day) = (Shop::open().await, Day::ago(3));
    shop.settings(&format!("{SETTINGS}where = 'account is null'"));
    let edits = [
        "word = 'DIKIRIM'",
        "kind = 'gopay'",
        "number = null",
        "account = 'CASH'",
        "deleted",
        "word = 'GAGAL'",
    ];
    for n in 1..=6 {
        day.both("qris", f64::from(n), "SUKSES", "");
    }
    day.both("qris", 100.0, "SUKSES", "success");
    day.send(&shop).await;
    let found = findings(&day.audit(&shop).await);
    for (n, edit) in (1..).zip(edits) {
        let id = day.id(f64::from(n));
        match edit {
            "deleted" => shop.sql(format!("delete from orders where id = {id}")).await,
            edit => shop.sql(format!("update orders set {edit} where id = {id}")).await,
        }
    }
    assert_eq!(findings(&day.audit(&shop).await), found[..5]);

    // Other settings are no news of any of them, but for the row that they leave out.
    shop.settings(&format!("{SETTINGS}where = 'account is null and true'"));
    assert_eq!(findings(&day.audit(&shop).await), [0, 1, 2, 4].map(|at| found[at].clone()));
}

#[tokio::test]
async fn a_transaction_counts_on_singapays_day_for_it_however_it_was_found() {
    let (shop, mut monday, mut tuesday) = (Shop::open().await, Day::ago(4), Day::ago(3));
    for (second, kind) in
        [(20.0 * HOUR, "disbursement"), (21.0 * HOUR, "ewallet_payout"), (22.0 * HOUR, "va")]
    {
        let reference = tuesday.reference(kind, second);
        monday.order(kind, &reference, second, "SUKSES");
        tuesday.entry(kind, &reference, second, "success");
    }
    monday.send(&shop).await;
    tuesday.send(&shop).await;
    let counts = |audit: Finished| {
        let totals = audit.ok().json()["totals"].as_array().unwrap().clone();
        Vec::from_iter(
            totals.iter().map(|it| format!("{} {}", it["ours"]["count"], it["singapay"]["count"])),
        )
    };
    for _ in 0..2 {
        assert_eq!(counts(monday.audit(&shop).await), ["0 0"; 3]);
        assert_eq!(counts(tuesday.audit(&shop).await), ["1 1"; 3]);
    }
}

#[tokio::test]
async fn a_links_twin_lies_within_its_attempt_and_is_counted() {
    let (mut shop, mut day) = (Shop::open().await, Day::ago(3));
    shop.set("audit.kinds", "qris");
    for (link, qris_at) in [("INV-1", 9.0 * HOUR), ("INV-2", 20.0 * HOUR + 30.0)] {
        let made = 20.0 * HOUR + f64::from(link == "INV-2");
        day.order(LINK, link, made, "SUKSES");
        day.entry(LINK, link, made, "success");
        day.entry("qris", &day.reference("qris", qris_at), qris_at, "success")["merchant_reference"] =
            link.into();
    }
    day.send(&shop).await;
    let audit = day.audit(&shop).await;
    assert_eq!(findings(&audit), [format!("no_order qris {}", day.reference("qris", 9.0 * HOUR))]);
    let qris = &audit.json()["totals"][0];
    assert_eq!((&qris["singapay"]["count"], &qris["twins"]), (&json!(1), &json!(1)));
}

#[tokio::test]
async fn two_paid_orders_with_one_name_and_amount_within_two_days_are_an_uncertain_finding() {
    let (shop, mut earlier, mut day) = (Shop::open().await, Day::ago(6), Day::ago(3));
    let pay = |day: &mut Day, kind: &str, second: f64, name: &str| {
        let reference = day.reference(kind, second);
        day.order(kind, &reference, second, "SUKSES")["name"] = name.into();
        day.entry(kind, &reference, second, "success");
        format!("paid_twice {kind} {reference}")
    };
    pay(&mut day, "disbursement", HOUR, "WD-1");
    pay(&mut day, "qris", 3.0 * HOUR, "INV-1");
    let expected =
        [pay(&mut day, "disbursement", 2.0 * HOUR, "WD-1"), pay(&mut day, VA, 4.0 * HOUR, "INV-1")];
    // Three days apart; and money in beside money out.
    pay(&mut earlier, "disbursement", HOUR, "WD-2");
    pay(&mut day, "disbursement", 5.0 * HOUR, "WD-2");
    pay(&mut day, "qris", 6.0 * HOUR, "WD-2");
    earlier.send(&shop).await;
    day.send(&shop).await;
    let audit = day.audit(&shop).await;
    assert_eq!(findings(&audit), expected);
    let first = &audit.json()["findings"][0];
    assert_eq!(
        (&first["certain"], first["candidates"].as_array().unwrap().len()),
        (&json!(false), 2)
    );
}

#[tokio::test]
async fn a_list_that_shows_fewer_entries_than_its_total_proves_nothing() {
    let (shop, mut day) = (Shop::open().await, Day::ago(2));
    day.both(VA, 100.0, "SUKSES", "success");
    day.both(VA, 200.0, "MENUNGGU", "");
    day.send(&shop).await;
    shop.scenario(json!({"gateway": {"entries_lost": 1}})).await;
    day.audit(&shop).await.failed(1, "says that it has 2 entries, and its pages showed 1");
    assert_eq!(shop.once().await.events("scan_failed").len(), 1);
    assert_eq!(shop.words().await[1], "MENUNGGU overdue");

    shop.scenario(json!({"gateway": {}})).await;
    day.audit(&shop).await.ok();
    shop.once_after("1 day").await;
    assert_eq!(shop.words().await[1], "KADALUARSA");
}

#[tokio::test]
async fn a_second_look_at_a_day_that_is_incomplete_is_logged() {
    let (mut shop, mut day) = (Shop::open().await, Day::ago(2));
    day.both("qris", 100.0, "SUKSES", "void");
    day.send(&shop).await;
    shop.sql(format!(
        "insert into reconciler.audit_days (day, tries, is_done) values ('{0}', 1, true), ('{0}'::date + 1, 1, true)",
        day.date()
    ))
    .await;
    shop.set("audit.daily_at", "00:00");
    let daemon = shop.daemon().await;
    shop.until("revisited_on is not null from reconciler.audit").await;
    assert_eq!(daemon.stop().await.events("audit_finished")[0]["verdict"], "incomplete");
}
