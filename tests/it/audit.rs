//! What the audit finds, and what it does not.

use rust_decimal::Decimal;

use crate::support::{day::*, shop::*, *};

const LISTED: [&str; 6] = [VA, LINK, "qris", "ewallet", "disbursement", "va"];
const UNLISTED: [&str; 3] = ["card", "ewallet_payout", "qris_payout"];

/// Seconds of the day that `Day::ordinary` does not use.
struct Clock(f64);

impl Clock {
    fn next(&mut self) -> f64 {
        self.0 += 100.0;
        self.0
    }
}

/// Returns the findings that it calls for.
fn plant_faults(day: &mut Day, clock: &mut Clock) -> Vec<String> {
    let mut expected = Vec::new();
    for kind in LISTED.into_iter().chain(UNLISTED) {
        let mut expect = |finding: &str, kind: &str, reference: &str| {
            expected.push(format!("{finding} {kind} {reference}"))
        };
        for status in ["", "failed"] {
            expect("not_paid_at_singapay", kind, &day.both(kind, clock.next(), "SUKSES", status));
        }
        for word in ["KADALUARSA", "MENUNGGU"] {
            expect("order_not_paid", kind, &day.both(kind, clock.next(), word, "success"));
        }
        let second = clock.next();
        let reference = day.both(kind, second, "SUKSES", "");
        day.entry(kind, &reference, second, "success")["amount"] = 49000.into();
        expect("amount_differs", kind, &reference);
        if LISTED[..5].contains(&kind) {
            let second = clock.next();
            let reference = day.reference(kind, second);
            day.entry(kind, &reference, second, "success")["amount"] = 7777.into();
            expect("no_order", kind, &reference);
        }
        if matches!(kind, VA | LINK) {
            let reference = day.both(kind, clock.next(), "SUKSES", "success");
            day.entry(kind, &reference, clock.next(), "success");
            expect("paid_twice", kind, &reference);
        }
        // The customer paid a first code too, which the order no longer names.
        if matches!(kind, "qris" | "ewallet") {
            let (first, second) = (clock.next(), clock.next());
            day.both(kind, second, "SUKSES", "success");
            let (old, name) = (day.reference(kind, first), format!("INV-{}", day.id(second)));
            day.entry(kind, &old, first, "success")["merchant_reference"] = name.into();
            expect("paid_twice", kind, &old);
        }
    }
    let stuck = day.both("disbursement", clock.next(), "SUKSES", "pending");
    expected.push(format!("payout_stuck disbursement {stuck}"));
    expected.sort();
    expected
}

fn plant_look_alikes(day: &mut Day, clock: &mut Clock) {
    for (n, kind) in (0..).zip(LISTED) {
        let (made, paid) = (86_340.0 + f64::from(n), 86_520.0 + f64::from(n));
        let reference = day.reference(kind, paid);
        day.order(kind, &reference, made, "SUKSES");
        day.entry(kind, &reference, paid, "success");
        // And one of the day before.
        let reference = day.reference(kind, 1.0 + f64::from(n));
        day.order(kind, &reference, -60.0 + f64::from(n), "SUKSES");
        day.entry(kind, &reference, 1.0 + f64::from(n), "success");

        let second = clock.next();
        let reference = day.both(kind, second, "SUKSES", "");
        day.entry(kind, &reference, second, "success")["amount"] = "49999.99999999999".into();
        day.both(kind, clock.next(), "DIKEMBALIKAN", "refunded");
    }
    day.both("disbursement", clock.next(), "MENUNGGU", "pending");
    day.both("card", clock.next(), "DIKEMBALIKAN", "refunded");
    for kind in ["qris", VA] {
        let second = clock.next();
        day.both(LINK, second, "SUKSES", "success");
        day.entry(kind, &day.reference(kind, second + 1.0), second + 1.0, "success");
    }
    let second = clock.next();
    let reference = day.both("qris", second, "SUKSES", "");
    day.entry("qris", &reference, second, "success")["unlisted"] = true.into();
}

async fn shop() -> Shop {
    let shop = Shop::open().await;
    shop.settings(&format!("{SETTINGS}write.refunded.status = 'DIKEMBALIKAN'"));
    shop
}

fn amount(value: &Value) -> Decimal {
    value.as_str().unwrap().parse().unwrap()
}

#[tokio::test]
async fn among_ten_thousand_orders_it_finds_what_was_planted_and_nothing_else() {
    let (shop, mut day, mut clock) = (shop().await, Day::ago(3), Clock(1000.01));
    day.ordinary(10_000);
    let expected = plant_faults(&mut day, &mut clock);
    plant_look_alikes(&mut day, &mut clock);
    day.send(&shop).await;
    let words = "select md5(string_agg(word, '' order by id)) from orders";
    let before = shop.line(words).await;

    let audit = day.audit(&shop).await;
    assert_eq!(findings(&audit), expected);
    let report = audit.failed(3, "").json();
    assert_eq!(
        (&report["findings"][0]["type"], &report["findings"][0]["kind"]),
        (&json!("no_order"), &json!("disbursement"))
    );
    for total in report["totals"].as_array().unwrap() {
        let shares =
            total["explained_by"].as_array().unwrap().iter().map(|it| amount(&it["amount"]));
        assert_eq!(
            amount(&total["singapay"]["amount"]) - amount(&total["ours"]["amount"]),
            shares.sum::<Decimal>()
        );
        let (kind, date) = (total["kind"].as_str().unwrap(), day.date());
        let books = format!(
            "select count(*), sum(total) from orders where kind = '{kind}' and word = 'SUKSES' and (made at time zone 'Asia/Jakarta')::date = '{date}'"
        );
        assert_eq!(
            shop.line(&books).await,
            format!("{} {}", total["ours"]["count"], amount(&total["ours"]["amount"]).normalize()),
            "{kind}"
        );
    }
    let one_way =
        report["not_covered"].as_array().unwrap().iter().filter(|gap| gap["reason"] == "no_list");
    assert_eq!(Vec::from_iter(one_way.map(|gap| gap["kind"].as_str().unwrap())), UNLISTED);
    assert_eq!((shop.line(words).await, shop.states().await.len()), (before, 0));

    // 28 + 20 + 20 + 12 + 48 pages, 600 rows with no list, and the suspects.
    let (lists, inquiries) =
        (shop.requests("list").await.len(), shop.requests("inquiry").await.len());
    assert!(
        (128..=150).contains(&lists) && (600..=640).contains(&inquiries),
        "{lists} {inquiries}"
    );
    let again = day.audit(&shop).await.json();
    let ids = |report: &Value| {
        Vec::from_iter(report["findings"].as_array().unwrap().iter().map(|it| it["id"].clone()))
    };
    assert_eq!((ids(&again), &again["totals"]), (ids(&report), &report["totals"]));
    assert!(again["requests"].as_u64().unwrap() <= expected.len() as u64, "{}", again["requests"]);
}

#[tokio::test]
async fn ignored_filters_other_paging_and_unnamed_payouts_change_nothing() {
    for gateway in [
        json!({"ignore_filters": true, "max_page_size": 10}),
        json!({"paging": "none", "unnamed_payouts": true, "va_route": "transactions"}),
    ] {
        let (shop, mut day, mut clock) = (shop().await, Day::ago(3), Clock(1000.01));
        day.ordinary(200);
        let mut expected = plant_faults(&mut day, &mut clock);
        plant_look_alikes(&mut day, &mut clock);
        day.send(&shop).await;
        for (ago, count) in [(5, 100), (1, 3000)] {
            let mut other = Day::ago(ago);
            other.ordinary(count);
            other.send(&shop).await;
        }
        if gateway["unnamed_payouts"] == true {
            let stray = expected.iter_mut().find(|it| it.starts_with("no_order disbursement"));
            *stray.unwrap() = "no_order disbursement ".into();
        }
        shop.scenario(json!({"gateway": gateway})).await;
        assert_eq!(findings(&day.audit(&shop).await), expected, "{gateway}");
        // Reading all that is newer would take 300.
        assert!(shop.requests("list").await.len() < 250, "{}", shop.requests("list").await.len());
    }
}

#[tokio::test]
async fn payouts_that_arrive_between_pages_hide_none() {
    let (mut shop, mut day) = (shop().await, Day::ago(1));
    for n in 0..200 {
        day.both("disbursement", f64::from(n) * 100.0, "SUKSES", "success");
    }
    day.send(&shop).await;
    shop.set("singapay.rate_limit", "10/s");
    let arrive = async {
        for n in 0.. {
            let new = (0..7).map(|it| json!({"kind": "disbursement", "reference": format!("NEW-{n}-{it}"), "amount": 1, "script": ["success"]}));
            shop.scenario(json!({"transactions": Vec::from_iter(new)})).await;
            shop.until_requests("list", n + 1).await;
        }
    };
    let audit = tokio::select! { audit = shop.cli(&["audit", "--json"]) => audit, () = arrive => unreachable!() };
    let report = audit.ok().json();
    assert_eq!(
        (&report["from"], &report["totals"][0]["singapay"]["count"]),
        (&json!(day.date()), &json!(200))
    );
    assert_eq!(shop.requests("inquiry").await.len(), 0);
}

#[tokio::test]
async fn a_permanent_va_with_a_history_is_paired_order_by_order() {
    let shop = shop().await;
    let mut days = [5, 4, 3].map(Day::ago);
    for day in &mut days {
        for hour in [9.0, 13.0, 17.0] {
            day.order(VA, "7000", hour * 3600.0, "SUKSES");
            day.entry(VA, "7000", hour * 3600.0 + 300.0, "success");
        }
    }
    days[2].order(VA, "7000", 20.0 * 3600.0, "SUKSES");
    days[1].entry(VA, "7000", 13.0 * 3600.0 + 900.0, "success");
    for day in &mut days {
        day.send(&shop).await;
    }
    assert_eq!(findings(&days[1].audit(&shop).await), ["paid_twice va_number 7000"]);
    let last = days[2].audit(&shop).await;
    assert_eq!(findings(&last), ["not_paid_at_singapay va_number 7000"]);
    assert_eq!(last.json()["findings"][0]["source_key"], days[2].id(72_000.0).to_string());
    days[0].audit(&shop).await.ok();
}

#[tokio::test]
async fn our_own_rows_are_audited_and_settings_add_a_kind_and_an_account() {
    let (mut shop, mut day) = (Shop::open().await, Day::ago(2));
    shop.settings("");
    for (reference, status) in [("A", "success"), ("B", "failed")] {
        day.entry("disbursement", reference, 100.0, status);
    }
    day.entry("qris", "77", 100.0, "success")["account"] = "BRANCH".into();
    day.send(&shop).await;
    let insert =
        "insert into reconciler.transactions (kind, reference, amount, status, created_at)";
    shop.sql(format!("{insert} select 'disbursement', name, 50000, 'success', '{}' from unnest(array['A', 'B']) name", day.start)).await;
    shop.sql("update reconciler.transactions set account_id = 'MAIN'").await;
    assert_eq!(findings(&day.audit(&shop).await), ["not_paid_at_singapay disbursement B"]);
    assert!(shop.cli(&["show", "B"]).await.ok().says("the payee has no money"));

    shop.set("audit.kinds", "qris");
    shop.set("audit.accounts", "BRANCH");
    shop.scenario(json!({"transactions": [
        {"kind": "disbursement", "reference": "A", "account": "MAIN", "amount": 50000, "script": ["success"], "created_at": day.start},
    ]})).await;
    assert_eq!(
        findings(&day.audit(&shop).await),
        ["no_order qris 77", "not_paid_at_singapay disbursement B"]
    );
    assert_eq!(shop.states().await, ["A success", "B success"]);
}

#[tokio::test]
async fn a_payout_on_an_earlier_attempt_counts_for_its_order() {
    let (shop, mut day) = (shop().await, Day::ago(1));
    shop.everything_is("pending").await;
    for (second, first) in [(100.0, "A1"), (200.0, "B1")] {
        day.order("disbursement", first, second, "MENUNGGU");
    }
    day.send(&shop).await;
    shop.once().await;
    shop.sql("update orders set number = replace(number, '1', '2')").await;
    shop.once().await;
    shop.sql("update orders set word = 'SUKSES'").await;
    for (reference, status) in
        [("A1", "success"), ("A2", "success"), ("B1", "success"), ("B2", "failed")]
    {
        day.entry("disbursement", reference, 300.0, status);
    }
    day.send(&shop).await;
    assert_eq!(findings(&day.audit(&shop).await), ["paid_twice disbursement A1"]);
}

#[tokio::test]
async fn rows_that_it_cannot_use_are_named_and_stop_nothing() {
    let (shop, mut day) = (shop().await, Day::ago(2));
    let forged = day.both("qris", 100.0, "SUKSES", "");
    day.both("qris", 200.0, "DIKIRIM", "expired");
    day.order("gopay", "1", 300.0, "SUKSES");
    day.order("qris", "", 400.0, "SUKSES");
    day.order("qris", "BROKEN", 500.0, "SUKSES");
    day.send(&shop).await;
    let breaks = r#""case number when 'BROKEN' then (1 / (id - id))::text else number end""#;
    shop.settings(&SETTINGS.replace("\"number\"", breaks));
    let audit = day.audit(&shop).await;
    assert_eq!(findings(&audit), [format!("not_paid_at_singapay qris {forged}")]);
    for text in [
        day.id(300.0).to_string(),
        day.id(400.0).to_string(),
        day.id(500.0).to_string(),
        "DIKIRIM".into(),
    ] {
        assert!(
            audit.json()["not_covered"].to_string().contains(&text),
            "{text}: {}",
            audit.stdout
        );
    }
    for (arguments, error) in [
        (["--date", "2999-01-01"], "only days that have ended"),
        (["--from", "2020-01-01"], "twelve months"),
        (["--date", "yesterday"], "write a date"),
        (["--output", "audit.pdf"], ".xlsx or .csv"),
    ] {
        shop.cli(&[&["audit"], &arguments[..]].concat()).await.failed(2, error);
    }
}

#[tokio::test]
async fn a_day_of_which_most_rows_cannot_be_read_is_not_clean() {
    let (shop, mut day) = (shop().await, Day::ago(2));
    day.both("qris", 100.0, "SUKSES", "paid");
    day.order("gopay", "1", 200.0, "SUKSES");
    day.send(&shop).await;
    assert_eq!(day.audit(&shop).await.ok().json()["verdict"], "clean");
    shop.sql("update orders set kind = 'gopay'").await;
    let audit = day.audit(&shop).await.failed(1, "rows that cannot be read");
    assert_eq!(audit.json()["verdict"], "incomplete");
}

#[tokio::test]
async fn show_keeps_the_findings_and_payments_of_accounts_apart() {
    let (mut shop, mut day) = (shop().await, Day::ago(2));
    shop.set("audit.kinds", "va_number");
    day.entry("va_number", "7009", 100.0, "paid");
    day.send(&shop).await;
    assert_eq!(findings(&day.audit(&shop).await).len(), 1);
    assert!(shop.cli(&["show", "7009", "--account", "MAIN"]).await.ok().says("no_order"));
    shop.cli(&["show", "7009", "--account", "OTHER"]).await.failed(1, "no transaction matches");

    shop.cli(&["track", "va_number", "7009", "--amount", "100", "--account", "OTHER"]).await.ok();
    assert!(shop.cli(&["show", "7009"]).await.ok().says("no order, in account MAIN"));
}
