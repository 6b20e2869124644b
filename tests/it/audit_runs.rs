//! A run of the audit: its failures, its resumption, its share of the budget, and the daily one.

use nix::sys::signal::Signal;

use crate::support::{day::*, monitor::Monitor, shop::*, *};

async fn with_payouts(day: &mut Day, count: u32) -> Shop {
    let shop = Shop::open().await;
    for n in 0..count {
        day.both("disbursement", f64::from(n) * 10.0, "SUKSES", "success");
    }
    day.send(&shop).await;
    shop
}

#[tokio::test]
async fn a_page_that_keeps_failing_accuses_nobody_and_the_next_run_goes_on_from_it() {
    let mut day = Day::ago(3);
    let shop = with_payouts(&mut day, 150).await;
    let forged = day.both("disbursement", 5.0, "SUKSES", "");
    day.send(&shop).await;
    shop.scenario(json!({"faults": [{"call": "list", "page": 4, "reply": {"http": 500}}]})).await;
    let audit = day.audit(&shop).await.failed(1, "\"verdict\": \"incomplete\"");
    assert!(findings(&audit).is_empty() && audit.says("its list could not be read"));
    assert_eq!(shop.requests("").await.len(), 1 + 3 + 3);

    shop.scenario(json!({"faults": []})).await;
    assert_eq!(
        findings(&day.audit(&shop).await),
        [format!("not_paid_at_singapay disbursement {forged}")]
    );
    assert_eq!(shop.requests("list").await.len(), 6 + 3);

    // A finding outlasts a run that cannot tell.
    shop.scenario(json!({"faults": [{"call": "inquiry", "reply": {"http": 403}}]})).await;
    assert_eq!(findings(&day.audit(&shop).await.failed(1, "could not be checked: 1")).len(), 1);
    assert!(shop.closest_pair().await >= 5 * SECOND);
}

#[tokio::test]
async fn a_refused_account_or_token_makes_it_incomplete_and_spares_the_other_accounts() {
    let mut day = Day::ago(3);
    let shop = Shop::open().await;
    for (second, account) in [(10.0, "AAA"), (20.0, "MAIN")] {
        day.order("qris", &day.reference("qris", second), second, "SUKSES")["account"] =
            account.into();
    }
    day.send(&shop).await;
    shop.scenario(json!({"faults": [{"account": "AAA", "reply": {"http": 403, "code": "SP403"}}]}))
        .await;
    assert_eq!(findings(&day.audit(&shop).await.failed(1, "AAA")).len(), 1);
    shop.scenario(json!({"faults": [{"call": "token", "reply": {"http": 401}}]})).await;
    day.audit(&shop).await.failed(1, "not authorized");
    shop.scenario(json!({"faults": []})).await;
    assert_eq!(findings(&day.audit(&shop).await.failed(3, "")).len(), 2);
}

#[tokio::test]
async fn a_run_that_is_stopped_or_killed_is_resumed() {
    let mut day = Day::ago(3);
    let mut shop = with_payouts(&mut day, 500).await;
    shop.set("singapay.rate_limit", "10/s");
    for (pages, signal) in [(5, Signal::SIGINT), (12, Signal::SIGKILL)] {
        let audit = Process::start(&mut shop.command(&["audit", "--date", &day.date()]));
        shop.until_requests("list", pages).await;
        audit.signal(signal);
        assert_ne!(audit.finish().await.code, Some(0));
    }
    assert_eq!(day.audit(&shop).await.ok().json()["totals"][0]["singapay"]["count"], 500);
    assert!(shop.requests("list").await.len() <= 22);
    assert_eq!(day.audit(&shop).await.ok().json()["requests"], 0);
    assert!(
        shop.cli(&["audit", "--date", &day.date(), "--reread", "--json"])
            .await
            .ok()
            .says("\"requests\": 20")
    );
}

#[tokio::test]
async fn fresh_transactions_go_first_and_the_audit_still_gets_on() {
    let mut day = Day::ago(3);
    let mut shop = with_payouts(&mut day, 2000).await;
    shop.set("singapay.rate_limit", "10/s");
    let _daemon = shop.daemon().await;
    let _audit = Process::start(&mut shop.command(&["audit", "--date", &day.date()]));
    shop.until_requests("list", 3).await;
    shop.track_paid("card", "FRESH", 60).await;
    let fresh = shop.until_requests("inquiry", 60).await;
    let meanwhile = shop
        .requests("list")
        .await
        .into_iter()
        .filter(|it| (fresh[0].at..fresh[59].at).contains(&it.at));
    let pages = meanwhile.count();
    assert!((2..=15).contains(&pages), "{pages}");
}

#[tokio::test]
async fn three_replicas_audit_each_day_once_and_catch_up() {
    let mut yesterday = Day::ago(1);
    let mut shop = with_payouts(&mut yesterday, 30).await;
    let mut missed = Day::ago(2);
    let forged = missed.both("disbursement", 5.0, "SUKSES", "failed");
    missed.send(&shop).await;
    shop.sql(format!(
        "insert into reconciler.audit_days (day, tries, is_done) values ('{}', 1, true)",
        Day::ago(3).date()
    ))
    .await;
    shop.set("audit.daily_at", "00:00");
    let others = [shop.daemon(), shop.daemon()];
    let [first, second] = futures_util::future::join_all(others).await.try_into().ok().unwrap();
    let monitor = Monitor::of(&mut shop);
    let third = shop.daemon().await;
    shop.until("revisited_on is not null from reconciler.audit").await;
    monitor.until("metrics", "reconciler_audit_findings_open 1").await;
    assert!(monitor.metric("audit_age_seconds").await < 120.0);

    let logs = [first.stop().await, second.stop().await, third.stop().await];
    let all = |event| Vec::from_iter(logs.iter().flat_map(|log| log.events(event)));
    let mut finished = Vec::from_iter(
        all("audit_finished")
            .iter()
            .map(|it| format!("{} {}", it["day"], it["verdict"]).replace('"', "")),
    );
    finished.sort();
    assert_eq!(
        finished,
        [format!("{} findings", missed.date()), format!("{} clean", yesterday.date())]
    );
    assert_eq!(
        Vec::from_iter(all("audit_finding").iter().map(|it| it["reference"].clone())),
        [forged]
    );
}

#[tokio::test]
async fn losing_our_copy_of_the_lists_never_makes_a_day_clean() {
    let mut day = Day::ago(3);
    let shop = with_payouts(&mut day, 100).await;
    day.entry("disbursement", "THIEF", 5.0, "success");
    day.send(&shop).await;
    for _ in 0..2 {
        assert_eq!(findings(&day.audit(&shop).await), ["no_order disbursement THIEF"]);
        shop.sql("truncate reconciler.transactions").await;
    }
}
