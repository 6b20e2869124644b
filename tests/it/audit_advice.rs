//! What must not be a finding, and what a finding tells a person to do.

use crate::support::{day::*, shop::*, *};

const HOUR: f64 = 3600.0;

fn advice(finding: &Value) -> String {
    finding["advice"].as_str().unwrap().to_lowercase()
}

#[tokio::test]
async fn a_payment_that_fits_two_orders_is_one_uncertain_finding_that_names_both() {
    for (kind, with_daemon) in [(VA, true), (VA, false), (LINK, true)] {
        let (shop, mut day) = (Shop::open().await, Day::ago(2));
        day.order(kind, "7000", 100.0, "MENUNGGU");
        day.order(kind, "7000", 200.0, "MENUNGGU");
        day.entry(kind, "7000", 300.0, "success");
        day.send(&shop).await;
        if with_daemon {
            shop.once().await;
            assert_eq!(shop.words().await, ["MENUNGGU conflict"; 2]);
        }
        let audit = day.audit(&shop).await;
        assert_eq!(findings(&audit), [format!("order_not_paid {kind} 7000")]);
        let finding = &audit.json()["findings"][0];
        let named =
            finding["candidates"].as_array().unwrap().iter().map(|it| it["source_key"].clone());
        assert_eq!(Vec::from_iter(named), [200.0, 100.0].map(|at| json!(day.id(at).to_string())));
        assert_eq!(finding["certain"], false);
        for id in shop.lines("select id from reconciler.transactions").await {
            let shown = shop.cli(&["show", "--id", &id]).await.ok();
            assert!(shown.says("(not certain)") && shown.says("ask the payer"), "{shown:#?}");
            assert!(
                ["fulfil", "refund"].iter().all(|it| !shown.stdout.to_lowercase().contains(it))
            );
        }
    }
}

#[tokio::test]
async fn a_wallet_that_makes_each_row_after_its_payment_is_clean() {
    let (shop, mut first, mut day) = (Shop::open().await, Day::ago(3), Day::ago(2));
    for (day, hours) in [(&mut first, &[23.99][..]), (&mut day, &[6.0, 18.0, 18.5])] {
        for hour in hours {
            day.entry(VA, "7000", hour * HOUR, "success");
            day.order(VA, "7000", hour * HOUR + 120.0, "SUKSES")["ends"] = Value::Null;
        }
        day.send(&shop).await;
    }
    assert_eq!(day.audit(&shop).await.ok().json()["totals"][0]["ours"]["count"], 3);
    first.audit(&shop).await.ok();
}

#[tokio::test]
async fn an_order_paid_in_cash_is_not_accused_and_an_operators_decision_is_shown() {
    let (shop, mut day) = (Shop::open().await, Day::ago(2));
    shop.settings(&format!("{SETTINGS}where = 'account is null'"));
    let [cash, resolved] = [100.0, 200.0].map(|second| {
        let reference = day.reference(VA, second);
        day.order(VA, &reference, second, "MENUNGGU")["ends"] = json!(moment("9d"));
        reference
    });
    day.send(&shop).await;
    shop.once().await;
    shop.sql(format!(
        "update orders set word = 'SUKSES', account = 'CASH' where number = '{cash}'"
    ))
    .await;
    shop.cli(&[
        "resolve",
        &resolved,
        "--status",
        "success",
        "--note",
        "paid at the counter",
        "--by",
        "finance",
    ])
    .await
    .ok();
    shop.once().await;
    let audit = day.audit(&shop).await;
    assert_eq!(findings(&audit), [format!("not_paid_at_singapay {VA} {resolved}")]);
    assert!(!advice(&audit.json()["findings"][0]).contains("stop the delivery"));
    shop.cli(&["audit", "--open"]).await.failed(3, "by finance: paid at the counter");
}

#[tokio::test]
async fn advice_follows_what_was_paid() {
    let (shop, mut day) = (Shop::open().await, Day::ago(2));
    shop.settings(&format!("{SETTINGS}write.refunded.status = 'DIKEMBALIKAN'"));
    let cases = [
        ("MENUNGGU", &[5_000][..], "only a part"),
        ("SUKSES", &[5_000], "only a part"),
        ("KADALUARSA", &[5_000, 7_000], "only a part"),
        ("DIKEMBALIKAN", &[500_000], "do not return it again"),
        ("SUKSES", &[400_000, 100_000], "add up"),
        ("MENUNGGU", &[400_000, 100_000], "add up"),
        ("SUKSES", &[400_000, 200_000], "return the difference"),
    ];
    for (n, (word, amounts, _)) in (1..).zip(cases) {
        let second = f64::from(n) * 100.0;
        day.order(VA, &n.to_string(), second, word)["total"] = 500_000.into();
        for (later, amount) in (1..).zip(amounts) {
            day.entry(VA, &n.to_string(), second + f64::from(later), "success")["amount"] =
                (*amount).into();
        }
    }
    day.send(&shop).await;
    let report = day.audit(&shop).await.json();
    for (n, (_, amounts, expected)) in (1..).zip(cases) {
        let all = report["findings"].as_array().unwrap().iter();
        let its = Vec::from_iter(all.filter(|it| it["reference"].as_str() == Some(&n.to_string())));
        assert_eq!(its.len(), amounts.len(), "{its:#?}");
        assert!(
            its.iter().all(|it| advice(it).contains(expected) && it["type"] != "paid_twice"),
            "{its:#?}"
        );
    }
}

#[tokio::test]
async fn a_payout_to_the_firms_own_account_is_a_withdrawal_also_on_a_day_that_was_read() {
    let (mut shop, mut day) = (Shop::open().await, Day::ago(20));
    day.both(VA, 100.0, "SUKSES", "success");
    for (reference, account) in
        [("OWN", "1234567890"), ("LOOKS-OWN", "5555557890"), ("THIEF", "5550001111")]
    {
        day.entry("disbursement", reference, 200.0, "success")["account_number"] = account.into();
    }
    day.send(&shop).await;
    assert_eq!(findings(&day.audit(&shop).await).len(), 3);

    shop.set("audit.own_bank_accounts", "123-456-7890");
    let audit = day.audit(&shop).await;
    assert_eq!(
        findings(&audit),
        ["no_order disbursement LOOKS-OWN", "no_order disbursement THIEF"]
    );
    assert_eq!(
        audit.json()["totals"][0]["explained_by"][0],
        json!({"reason": "withdrawal", "count": 1, "amount": "50000.00"})
    );
    shop.cli(&["audit", "--open"]).await.failed(3, "BNI ...1111");
    let stored = shop.lines("select p::text from reconciler.payments p union all select f::text from reconciler.findings f").await.join(" ");
    assert!(
        ["1234567890", "5550001111", "Penerima"].iter().all(|it| !stored.contains(it)),
        "{stored}"
    );

    shop.set("audit.own_bank_accounts", "9999999999");
    assert_eq!(findings(&day.audit(&shop).await).len(), 3);
    shop.set("audit.own_bank_accounts", "BCA");
    day.audit(&shop).await.failed(2, "not a whole account number");
}

#[tokio::test]
async fn several_findings_are_accepted_together_or_not_at_all_and_one_can_be_reopened() {
    let (shop, mut day) = (Shop::open().await, Day::ago(2));
    for second in [100.0, 200.0] {
        day.both("qris", second, "SUKSES", "");
    }
    day.send(&shop).await;
    day.audit(&shop).await.failed(3, "");
    shop.cli(&["audit", "accept", "1", "9", "--note", "cash"]).await.failed(1, "no finding 9");
    assert_eq!(findings(&day.audit(&shop).await).len(), 2);
    let accepted = shop.cli(&["audit", "accept", "1", "2", "--note", "cash", "--json"]).await.ok();
    assert_eq!(findings(&accepted).len(), 2);
    day.audit(&shop).await.ok();
    assert_eq!(
        shop.cli(&["audit", "reopen", "2", "--json"]).await.ok().json()["note"],
        Value::Null
    );
    assert_eq!(day.audit(&shop).await.failed(3, "").json()["findings"][0]["id"], 2);
}

#[tokio::test]
async fn today_is_audited_so_far_and_what_has_just_happened_is_given_time() {
    let shop = Shop::open().await;
    shop.order(1, VA, "7001", "0s", "1h", "SUKSES").await;
    shop.order(2, VA, "7002", "0s", "1h", "SUKSES").await;
    shop.pay(VA, "7002", "0s").await;
    shop.pay(VA, "7003", "0s").await;
    // From yesterday, in case midnight has just passed.
    let report = shop
        .cli(&["audit", "--from", &Day::ago(1).date(), "--to", "today", "--json"])
        .await
        .ok()
        .json();
    assert_eq!(report["totals"][0]["explained_by"][0]["count"], 2, "{report:#}");
    assert!(shop.cli(&["audit", "--date", "today"]).await.ok().says("so far, up to"));
    let audited =
        "select count(*) from reconciler.audit_days where day >= reconciler.day_of(now())";
    assert_eq!(shop.line(audited).await, "0");
}
