//! Who gets the next request when the budget is short. Waits are counted in requests: at the
//! default 30 a minute, 7 take 15 s and 12 take 25 s.

use crate::support::{shop::*, *};

const OPEN: &str = "MENUNGGU";

/// Payouts named `prefix` and a number, made `age` ago, that Singapay will say are pending.
async fn payouts(rig: &Rig, prefix: &str, count: usize, age: &str) {
    rig.everything_is("pending").await;
    rig.sql(format!(
        "insert into reconciler.transactions (kind, reference, amount, created_at)
         select 'disbursement', '{prefix}' || n, 50000, now() - interval '{age}'
         from generate_series(1, {count}) n"
    ))
    .await;
}

/// Accounts `SHUT1` and on, each with a row, and each paused already.
async fn refused_accounts(rig: &Rig, count: usize) -> Vec<Value> {
    let refusal = json!({"http": 403, "code": "SP403"});
    let faults = (1..=count).map(|n| json!({"account": format!("SHUT{n}"), "reply": refusal}));
    let faults = Vec::from_iter(faults);
    rig.scenario(json!({"faults": faults})).await;
    rig.sql(format!(
        "insert into reconciler.transactions (kind, reference, account_id, created_at)
         select 'card', 'S' || n, 'SHUT' || n, now() - interval '1 hour'
         from generate_series(1, {count}) n"
    ))
    .await;
    rig.cli(&["run", "--once"]).await;
    rig.until(&format!("count(*) = {count} from reconciler.pauses")).await;
    rig.pass_time("20 minutes").await;
    faults
}

/// Accounts named `prefix` and a number, each with an open invoice made `age` ago.
async fn accounts_with_an_invoice(rig: &Rig, prefix: &str, count: usize, age: &str) {
    rig.sql(format!(
        "insert into reconciler.transactions (kind, reference, account_id, created_at)
         select 'va_number', '{prefix}' || n, '{prefix}' || n, now() - interval '{age}'
         from generate_series(1, {count}) n"
    ))
    .await;
}

fn count(requests: &[Seen], text: &str) -> usize {
    requests
        .iter()
        .filter(|seen| seen.target.contains(text) || seen.reference.contains(text))
        .count()
}

/// How many requests are made from now until `condition` holds. It fails beyond `most`.
async fn within(rig: &Rig, most: usize, condition: &str) {
    let before = rig.requests("").await.len();
    until(condition, async || {
        let made = rig.requests("").await.len() - before;
        let holds = rig.line(&format!("select {condition}")).await == "t";
        assert!(holds || made <= most, "{made} requests, and not yet: {condition}");
        holds
    })
    .await;
}

#[tokio::test]
async fn at_the_default_rate_new_work_goes_before_probes_old_lists_and_a_backlog() {
    let mut shop = Shop::open().await;
    shop.strangers(VA, 3000, "-30d", "-1h").await;
    shop.order(1, VA, "MONTH-OLD", "-30d", "-29d", OPEN).await;
    accounts_with_an_invoice(&shop, "OLD", 20, "30 days").await;
    shop.sql("update reconciler.transactions set created_at = created_at + interval '29 days'")
        .await;
    refused_accounts(&shop, 60).await;
    shop.pass_time("1 day").await;
    shop.sql("update reconciler.pauses set probe_at = now()").await;
    payouts(&shop, "OLD", 10_000, "30 days").await;
    shop.default_pace();
    let before = shop.requests("").await.len();
    let _daemon = shop.daemon().await;
    shop.until_requests("", before + 2).await;

    shop.order(2, VA, "NEW", "0s", "1d", OPEN).await;
    payouts(&shop, "NEW", 1, "5 seconds").await;
    within(&shop, 7, "attempts > 0 from reconciler.transactions where reference = 'NEW1'").await;
    shop.pay_with(VA, "NEW", "0s", json!({"account": "MAIN"})).await;
    within(&shop, 12, "word = 'SUKSES' from orders where id = 2").await;
    assert!(count(&shop.requests("").await[before..], "OLD") > 0);
}

#[tokio::test]
async fn under_a_fresh_backlog_the_background_gets_a_fifth_and_probes_no_more_than_a_tenth() {
    let mut rig = Rig::new().await;
    rig.set("polling.recheck.success", "1m");
    rig.track_paid("card", "RECHECK", 200).await;
    rig.once().await;
    refused_accounts(&rig, 60).await;
    // These have been due for longer than the rechecks.
    payouts(&rig, "FRESH", 1000, "5 hours").await;
    rig.set("singapay.rate_limit", "20/s");
    let before = rig.requests("").await.len();
    let _replicas = (rig.daemon().await, rig.daemon().await);

    let requests = &rig.until_requests("", before + 240).await[before..before + 240];
    let shares = ["FRESH", "RECHECK", "SHUT"].map(|class| count(requests, class));
    assert!(shares[0] >= 120 && shares[1] >= 48 && (1..=24).contains(&shares[2]), "{shares:?}");
}

#[tokio::test]
async fn every_pause_is_probed_in_turn_and_none_is_lifted_for_having_waited() {
    let mut rig = Rig::new().await;
    refused_accounts(&rig, 8).await;
    rig.sql(
        "insert into reconciler.transactions (kind, reference, account_id, created_at)
         select 'card', 'MANY' || n, 'SHUT1', now() - interval '9 days'
         from generate_series(1, 500) n",
    )
    .await;
    payouts(&rig, "FRESH", 1000, "1 minute").await;
    rig.pass_time("2 hours").await;
    rig.set("singapay.rate_limit", "20/s");
    let daemon = rig.daemon().await;
    within(&rig, 400, "bool_and(probes > 0) from reconciler.pauses").await;
    let log = daemon.stop().await;
    assert_eq!((log.events("resumed").len(), log.events("pause_narrowed").len()), (0, 0));
}

#[tokio::test]
async fn a_pause_on_everything_is_probed_with_an_account_that_can_end_it() {
    let rig = Rig::new().await;
    let faults = refused_accounts(&rig, 30).await;
    rig.scenario(json!({"faults": [{"call": "token", "reply": {"http": 503}}]})).await;
    rig.cli(&["run", "--once"]).await.failed(1, "paused");
    rig.scenario(json!({"faults": faults})).await;
    rig.sql("insert into reconciler.transactions (kind, reference, created_at) values ('card', 'C', now() - interval '2 hours')").await;
    rig.sql("update reconciler.transactions set last_error = null").await;
    rig.everything_is("success").await;
    rig.pass_time("1 minute").await;
    rig.cli(&["run", "--once"]).await;
    assert_eq!(rig.events().await, ["C success reconciler"]);
}

#[tokio::test]
async fn the_newest_invoice_goes_first_and_the_other_lists_of_the_day_are_still_read() {
    let mut shop = Shop::open().await;
    accounts_with_an_invoice(&shop, "TODAY", 40, "0 seconds").await;
    shop.once().await;
    shop.pass_time("5 minutes").await;
    shop.set("singapay.rate_limit", "2/s");
    let before = shop.requests("list").await.len();
    let _daemon = shop.daemon().await;
    shop.until_requests("list", before + 2).await;

    shop.sql("insert into reconciler.transactions (kind, reference) values ('va_number', 'NEW')")
        .await;
    shop.pay(VA, "NEW", "0s").await;
    within(&shop, 12, "count(*) = 1 from reconciler.events").await;
    within(&shop, 100, "bool_and(looked_at > now() - interval '4 minutes') from reconciler.lists")
        .await;
}

#[tokio::test]
async fn the_past_that_a_new_invoice_needs_is_read_before_a_backlog() {
    let mut shop = Shop::open().await;
    accounts_with_an_invoice(&shop, "OLD", 40, "30 days").await;
    payouts(&shop, "OLD", 2000, "30 days").await;
    shop.order(1, VA, "V", "-3h", "1d", OPEN).await;
    shop.pay_with(VA, "V", "-2h", json!({"account": "MAIN"})).await;
    shop.strangers(VA, 300, "-1h", "-10m").await;
    shop.set("singapay.rate_limit", "1/s");
    let _daemon = shop.daemon().await;
    within(&shop, 12, "word = 'SUKSES' from orders").await;
}

#[tokio::test]
async fn a_new_qris_does_not_wait_for_a_long_reading_of_old_ones() {
    let mut rig = Rig::new().await;
    let references = Vec::from_iter((1..=600).map(|id| id.to_string()));
    let scripts = references.iter().map(|id| ("qris", id.as_str(), json!(["expired"])));
    rig.track(&Vec::from_iter(scripts)).await;
    rig.pass_time("3 days").await;
    rig.scenario(json!({"gateway": {"max_page_size": 5}})).await;
    rig.set("singapay.rate_limit", "1/s");
    let _daemon = rig.daemon().await;
    rig.until_requests("list", 2).await;
    rig.track(&[("qris", "9000", json!(["success"]))]).await;
    within(&rig, 12, "count(*) = 1 from reconciler.transactions where status = 'success'").await;
}

#[tokio::test]
async fn check_and_status_count_lists_and_probes_and_say_how_long_a_payment_waits() {
    let mut rig = Rig::new().await;
    refused_accounts(&rig, 10).await;
    accounts_with_an_invoice(&rig, "TODAY", 60, "0 seconds").await;
    rig.cli(&["run", "--once"]).await;
    rig.pass_time("20 minutes").await;
    rig.default_pace();

    let check = rig.cli(&["check"]).await.ok();
    assert!(
        check.says("370 requests a minute (0 for single checks, 360 for lists, 10 for probes)"),
        "{check:?}"
    );
    assert!(check.says("one check of each takes 2m"), "{check:?}");
    assert!(check.says("warn  wait: a payment is seen within about 4m"), "{check:?}");

    // It needs no secret.
    rig.set("singapay.client_secret", "");
    assert!(rig.cli(&["status"]).await.ok().says("a payment is seen within about 4m"));
    let forecast = rig.cli(&["status", "--json"]).await.json()["forecast"].take();
    assert_eq!(forecast["requests_a_minute"], json!({"rows": 0, "lists": 360, "probes": 10}));
    assert!(
        (10..=25).contains(&forecast["newest_payment_seconds"].as_i64().unwrap()),
        "{forecast}"
    );
}

#[tokio::test]
async fn the_first_rows_of_a_batch_are_asked_about_while_the_last_keep_coming_due() {
    let mut rig = Rig::new().await;
    payouts(&rig, "OLD", 500, "30 days").await;
    payouts(&rig, "BATCH", 100, "0 seconds").await;
    rig.set("singapay.rate_limit", "10/s");
    let _daemon = rig.daemon().await;
    within(
        &rig,
        60,
        "count(*) >= 5 from reconciler.transactions where attempts > 0 and id between 501 and 520",
    )
    .await;
}

#[tokio::test]
async fn a_single_run_probes_each_pause_once_and_ends() {
    let mut rig = Rig::new().await;
    refused_accounts(&rig, 30).await;
    accounts_with_an_invoice(&rig, "SHUT", 30, "0 seconds").await;
    rig.sql("update reconciler.pauses set probes = 0").await;
    rig.set("singapay.rate_limit", "2/s");
    let before = rig.requests("").await.len();
    rig.cli(&["run", "--once"]).await.failed(1, "account_refused");
    assert_eq!(rig.requests("").await.len() - before, 31);
}
