//! When the webhook that an app missed is sent, and when it is not; and `action = "none"`.

use std::sync::Arc;

use crate::{
    callback::App,
    support::{
        handler::{Handler, Turn::*},
        monitor::Monitor,
        shop::*,
        *,
    },
};

/// It takes the first order on the number, whatever its word if none is pending.
pub const FULFIL: &str = "with found as (select id from orders where number = $1 order by word <> 'MENUNGGU', id limit 1),
        booked as (insert into ledger select id from found, pg_sleep(0.05))
    update orders set word = 'SUKSES' where id = (select id from found)";

pub const RESEND: &str = "write.success = { action = 'webhook', status = 'SUKSES' }";

pub fn with_writes(shop: &Shop, handler: &Handler, writes: &str) {
    let (reading, _) = SETTINGS.split_once("write.success").unwrap();
    shop.settings(&format!("{reading}{writes}\nwebhook.url = '{}'", handler.url));
}

pub async fn open(writes: &str) -> (Shop, Arc<Handler>) {
    let shop = Shop::open().await;
    let handler = Handler::start(&shop, FULFIL).await;
    with_writes(&shop, &handler, writes);
    (shop, handler)
}

/// An order on the VA `id` that was paid half an hour ago.
pub async fn paid(shop: &Shop, id: u32) {
    shop.order(id, VA, &id.to_string(), "-1h", "1d", "MENUNGGU").await;
    shop.pay(VA, &id.to_string(), "-30m").await;
}

#[tokio::test]
async fn the_apps_own_handler_books_a_lost_payment_and_select_is_enough() {
    let (mut shop, handler) = open(&format!("{RESEND}\nwrite.expired.action = 'none'")).await;
    shop.use_role_with("select on orders").await;
    let app = App::start(&mut shop, 204).await;
    paid(&shop, 1).await;
    for id in [2, 3] {
        shop.order(id, VA, &id.to_string(), "-1h", "1d", "MENUNGGU").await;
        shop.pay(VA, &id.to_string(), "-1m").await;
    }
    shop.order(4, VA, "4", "-2h", "-1h", "MENUNGGU").await;
    assert!(shop.cli(&["check"]).await.ok().says("which is all that its actions need"));
    assert_eq!(shop.once().await.events("webhook_sent").len(), 1);
    assert_eq!(shop.words().await, ["SUKSES booked 1", "MENUNGGU", "MENUNGGU", "MENUNGGU"]);
    assert_eq!((app.told("1"), app.told("2").len()), (vec!["transaction.success".into()], 0));
    assert!(shop.cli(&["show", "2"]).await.ok().says("to be sent at"));

    // Singapay's own delivery gets through for one of the two.
    shop.once_after("8 minutes").await;
    shop.sql("update orders set word = 'SUKSES' where id = 2; insert into ledger values (2)").await;
    shop.once_after("2 minutes").await;
    assert_eq!(
        shop.words().await,
        ["SUKSES booked 1", "SUKSES booked 1", "SUKSES booked 1", "MENUNGGU"]
    );
    assert_eq!(["1", "2", "3", "4"].map(|it| handler.heard(it).len()), [1, 0, 1, 0]);
    assert_eq!(
        ["2", "3", "4"].map(|it| app.told(it).join(",")),
        ["transaction.success", "transaction.success", "transaction.expired"]
    );
}

#[tokio::test]
async fn through_kills_time_outs_and_500s_two_replicas_fulfil_each_order_once() {
    let (shop, handler) = open(RESEND).await;
    let scripts: [&[_]; 8] = [
        &[Drop(Some(404)), Drop(Some(503))],
        &[Fulfil(Some(500))],
        &[Drop(Some(504))],
        &[Fulfil(Some(502))],
        &[Drop(None)],
        &[Fulfil(None)],
        &[Drop(None)],
        &[Fulfil(None)],
    ];
    (1..).zip(scripts).for_each(|(id, turns)| handler.script(&id.to_string(), turns));
    let mut daemons = [shop.daemon().await, shop.daemon().await];
    for id in 1..=6 {
        paid(&shop, id).await;
    }
    let timed_out = "count(*) = 2 from reconciler.events where evidence ->> 'source' is not null and review_reason = 'write_failed'
        and transaction_id in (select id from reconciler.transactions where reference in ('3', '5'))";
    shop.until(timed_out).await;
    for id in 7..=40 {
        paid(&shop, id).await;
    }
    for last in ["7", "8"] {
        handler.until_heard(last, 1).await;
    }
    for daemon in &mut daemons {
        *daemon = shop.daemon().await;
    }
    handler.until_heard("1", 3).await;
    // A restart has not cut short the wait for what may have been handled.
    assert_eq!(["3", "5", "7"].map(|it| handler.heard(it).len()), [1; 3]);

    shop.until("count(*) = 40 from reconciler.transactions where webhook_state <> 'untried'").await;
    drop(daemons);
    shop.pass_time("6 minutes").await;
    let _daemons = [shop.daemon().await, shop.daemon().await];
    shop.until("count(*) = 40 from reconciler.transactions where write_due_at is null and status = 'success'").await;
    assert_eq!(shop.words().await, ["SUKSES booked 1"; 40]);
    let bodies = ["1", "3", "5", "7"].map(|it| handler.heard(it));
    assert_eq!(bodies.each_ref().map(Vec::len), [3, 2, 2, 2]);
    assert!(bodies.iter().all(|tries| tries.iter().all(|body| *body == tries[0])));
}

#[tokio::test]
async fn what_a_handler_has_accepted_or_fulfilled_is_never_sent_again() {
    let (shop, handler) = open(RESEND).await;
    handler.script("1", &[Drop(Some(200))]);
    for id in 1..=2 {
        paid(&shop, id).await;
    }
    shop.order(3, VA, "3", "-1h", "1d", "MENUNGGU").await;
    shop.once().await;
    shop.mark(3, "SUKSES").await;
    shop.pay(VA, "3", "-30m").await;
    shop.once_after("4 minutes").await;
    assert_eq!(shop.words().await, ["MENUNGGU", "SUKSES booked 1", "SUKSES"]);

    shop.sql("update orders set word = 'MENUNGGU'").await;
    assert!(shop.once_after("61 seconds").await.says("is still pending; it is not sent again"));
    shop.sql("update orders set name = 'EDITED' where id = 1").await;
    for _ in 0..2 {
        shop.once_after("1 hour").await;
    }
    assert_eq!(
        shop.words().await,
        ["MENUNGGU write_failed", "MENUNGGU booked 1 conflict", "MENUNGGU conflict"]
    );
    assert_eq!(["1", "2", "3"].map(|it| handler.heard(it).len()), [1, 1, 0]);
    shop.mark(1, "SUKSES").await;
    shop.once().await;
    assert_eq!(shop.words().await[0], "SUKSES");
}

#[tokio::test]
async fn a_try_after_a_recheck_has_the_same_body() {
    let (shop, handler) = open(RESEND).await;
    handler.script("P", &[Drop(Some(404))]);
    shop.everything_is("success").await;
    shop.order(1, "disbursement", "P", "-1h", "", "MENUNGGU").await;
    shop.once().await;
    shop.once_after("10 minutes").await;
    assert_eq!(shop.words().await, ["MENUNGGU write_failed"]);
    shop.cli(&["recheck", "P"]).await.ok();
    shop.once_after("1 minute").await;
    let bodies = handler.heard("P");
    assert_eq!((shop.requests("inquiry").await.len(), &bodies[0]), (2, &bodies[1]));
    assert_eq!(shop.words().await, ["SUKSES booked 1"]);
}

#[tokio::test]
async fn no_webhook_is_made_up_and_none_goes_to_a_row_that_has_left_pending() {
    let writes = format!(
        "{RESEND}\nwrite.failed = {{ action = 'webhook', status = 'GAGAL' }}
         write.cancelled = {{ action = 'webhook', status = 'BATAL' }}\nwrite.expired.status = 'KADALUARSA'"
    );
    let (shop, handler) = open(&writes).await;
    shop.script(&[
        ("card", "1", json!(["success"])),
        ("ewallet", "2", json!(["failed"])),
        ("disbursement", "3", json!(["pending"])),
    ])
    .await;
    for (id, kind) in [(1, "card"), (2, "ewallet"), (3, "disbursement"), (4, VA)] {
        shop.order(id, kind, &id.to_string(), "-2h", "-1h", "MENUNGGU").await;
    }
    let check = shop.cli(&["check"]).await.ok();
    for warning in [
        "write.success: Singapay sends no such webhook for card,",
        "write.failed: Singapay sends no such webhook for card, ewallet,",
        "write.cancelled: Singapay sends no webhook",
    ] {
        assert!(check.says(warning), "{warning}: {check:#?}");
    }
    shop.once().await;
    let resolved = shop.cli(&["resolve", "3", "--status", "success", "--note", "by phone"]).await;
    assert!(resolved.ok().says("Singapay has not said success"));
    shop.pay(VA, "4", "-1m").await;
    shop.once_after("2 hours").await;
    assert_eq!(
        shop.words().await,
        [
            "MENUNGGU unmapped_status",
            "MENUNGGU unmapped_status",
            "MENUNGGU unmapped_status",
            "KADALUARSA conflict"
        ]
    );
    assert_eq!(["1", "2", "3", "4"].map(|it| handler.heard(it).len()), [0; 4]);
}

#[tokio::test]
async fn webhooks_on_one_number_go_one_after_another() {
    let (shop, _handler) = open(RESEND).await;
    for id in 1..=3 {
        shop.order(id, VA, "7000", "-1h", "1d", "MENUNGGU").await;
        shop.pay(VA, "7000", "-1m").await;
    }
    shop.once().await;
    shop.pass_time("10 minutes").await;
    let _daemons = [shop.daemon().await, shop.daemon().await];
    shop.until("count(write_due_at) = 0 from reconciler.transactions").await;
    assert_eq!(shop.words().await, ["SUKSES booked 1"; 3]);
}

#[tokio::test]
async fn a_dry_run_shows_the_webhook_and_one_from_before_the_upgrade_asks_again() {
    let (mut shop, handler) = open(RESEND).await;
    shop.set("source.0.dry_run", "true");
    paid(&shop, 1).await;
    shop.everything_is("success").await;
    shop.order(2, "disbursement", "2", "-1h", "", "MENUNGGU").await;
    let lines = shop.once().await.events("dry_run_write");
    let shown = |it: &Value| {
        it["write"].as_str().unwrap().contains(&format!("sends to {}: {{", handler.url))
    };
    assert_eq!(lines.iter().filter(|it| shown(it)).count(), 2, "{lines:?}");
    assert_eq!(handler.heard("1").len(), 0);

    shop.sql("update reconciler.transactions set details = null, revision = revision + 1; update reconciler.payments set details = null").await;
    shop.set("source.0.dry_run", "false");
    for _ in 0..3 {
        shop.once_after("11 minutes").await;
    }
    assert_eq!(shop.words().await, ["SUKSES booked 1"; 2]);
}

#[tokio::test]
async fn a_webhook_or_a_write_that_waits_its_time_is_no_stall() {
    let (mut shop, _handler) =
        open(&format!("{RESEND}\nwrite.expired.status = 'KADALUARSA'")).await;
    shop.order(1, VA, "1", "-1h", "1d", "MENUNGGU").await;
    shop.pay(VA, "1", "-1m").await;
    shop.order(2, LINK, "2", "-2h", "-1h", "MENUNGGU").await;
    for id in 3..=5 {
        shop.order(id, LINK, &id.to_string(), "-2h", "-1h", "SUKSES").await;
    }
    let monitor = Monitor::of(&mut shop);
    let daemon = shop.daemon().await;
    until("a minute and more has passed", async || !daemon.events("summary").is_empty()).await;
    tokio::time::sleep(std::time::Duration::from_secs(12)).await;
    assert_eq!(monitor.get("readyz").await, "200 ready");
    assert_eq!(
        (monitor.metric("writes_owed").await, monitor.metric("mappings_contradicted").await),
        (2.0, 1.0)
    );
    assert_eq!(daemon.stop().await.events("mapping_contradicted").len(), 1);
}

#[tokio::test]
async fn a_status_with_no_word_can_be_left_alone_and_is_told_once() {
    let (mut shop, handler) = open(RESEND).await;
    let app = App::start(&mut shop, 204).await;
    shop.set("retention.keep", "1d");
    shop.order(1, LINK, "1", "-2h", "-1h", "MENUNGGU").await;
    shop.once().await;
    assert_eq!(
        (shop.words().await, app.told("1").len()),
        (vec!["MENUNGGU unmapped_status".into()], 0)
    );

    with_writes(&shop, &handler, &format!("{RESEND}\nwrite.expired.action = 'none'"));
    for span in ["1 minute", "2 days", "2 days", "1 minute"] {
        shop.once_after(span).await;
        assert_eq!(shop.words().await, ["MENUNGGU"]);
    }
    assert_eq!(app.told("1"), ["transaction.expired unmapped_status", "transaction.review"]);
    assert_eq!(shop.cli(&["status", "--json"]).await.ok().json()["writes_owed"], 0);

    with_writes(&shop, &handler, &format!("{RESEND}\nwrite.expired.status = 'KADALUARSA'"));
    shop.once().await;
    assert_eq!(shop.words().await, ["KADALUARSA"]);
}

#[tokio::test]
async fn a_payment_that_the_handler_may_have_given_to_another_order_is_not_sent_again() {
    let (shop, handler) = open(&format!("{RESEND}\nwrite.expired.action = 'none'")).await;
    // The handler takes the oldest pending order, which has lapsed.
    shop.order(1, VA, "7000", "-30d", "-29d", "MENUNGGU").await;
    shop.order(2, VA, "7000", "-1h", "1d", "MENUNGGU").await;
    shop.pay(VA, "7000", "-30m").await;
    handler.script("7000", &[Fulfil(Some(504))]);
    // Singapay's own delivery came late, and went to an order that was made after the payment.
    paid(&shop, 3).await;
    shop.order(4, VA, "3", "-25m", "1d", "SUKSES").await;
    shop.once().await;
    shop.once_after("6 minutes").await;
    assert_eq!(
        shop.words().await,
        ["SUKSES booked 1", "MENUNGGU write_failed", "MENUNGGU write_failed", "SUKSES"]
    );
    assert!(shop.cli(&["show", "3"]).await.ok().says("row 4 on the same number has left pending"));

    shop.cli(&["resolve", "3", "--status", "success", "--note", "4 was paid in cash"]).await.ok();
    shop.once_after("6 minutes").await;
    assert_eq!(shop.words().await[2], "SUKSES booked 1");
}

#[tokio::test]
async fn a_refused_webhook_keeps_its_place_on_its_number() {
    let (shop, handler) = open(RESEND).await;
    for (id, made, ends, at) in [(1, "-5h", "-4h", "-270m"), (2, "-2h", "-1h", "-90m")] {
        shop.order(id, VA, "7000", made, ends, "MENUNGGU").await;
        shop.pay(VA, "7000", at).await;
    }
    handler.script("7000", &[Drop(Some(503))]);
    shop.once().await;
    for _ in 0..3 {
        shop.once_after("3 seconds").await;
    }
    shop.once_after("10 seconds").await;
    assert_eq!(shop.words().await, ["SUKSES booked 1"; 2]);
    let bodies = handler.heard("7000");
    assert_eq!((bodies.len(), &bodies[0]), (3, &bodies[1]));
}

#[tokio::test]
async fn a_row_that_has_been_out_of_pending_gets_a_webhook_only_on_a_persons_word() {
    let writes = format!("{RESEND}\nwrite.failed = {{ action = 'webhook', status = 'GAGAL' }}");
    let (shop, handler) = open(&writes).await;
    shop.everything_is("pending").await;
    for (id, word) in [(1, "GAGAL"), (2, "DIKEMAS")] {
        shop.order(id, "disbursement", &id.to_string(), "-1h", "", "MENUNGGU").await;
        shop.once().await;
        shop.mark(id, word).await;
        shop.once().await;
        shop.mark(id, "MENUNGGU").await;
    }
    shop.script(&[
        ("disbursement", "1", json!(["failed"])),
        ("disbursement", "2", json!(["success"])),
    ])
    .await;
    for _ in 0..2 {
        shop.once_after("20 minutes").await;
    }
    assert_eq!(shop.words().await, ["MENUNGGU conflict"; 2]);
    shop.cli(&["resolve", "2", "--status", "success", "--note", "never packed"]).await.ok();
    shop.once_after("20 minutes").await;
    assert_eq!(["1", "2"].map(|it| handler.heard(it).len()), [0, 1]);
}

#[tokio::test]
async fn one_decision_ends_an_invoices_amount_mismatch() {
    let (shop, _handler) = open(RESEND).await;
    shop.order(1, LINK, "1", "-1h", "1d", "MENUNGGU").await;
    shop.pay_with(LINK, "1", "-30m", json!({"amount": 49000})).await;
    shop.once().await;
    shop.cli(&["resolve", "1", "--status", "success", "--note", "near enough"]).await.ok();
    shop.once_after("10 seconds").await;
    assert_eq!(shop.words().await, ["SUKSES booked 1"]);
}

#[tokio::test]
async fn the_app_hears_of_a_success_once_and_never_of_one_that_was_taken_back() {
    let (mut shop, handler) = open("write.success = { action = 'none', status = 'SUKSES' }").await;
    let app = App::start(&mut shop, 204).await;
    shop.everything_is("success").await;
    shop.order(1, "qris", "1", "-1m", "", "MENUNGGU").await;
    for edit in ["name = name", "name = 'EDITED'", "total = 60000", "total = 50000"] {
        shop.sql(format!("update orders set {edit}")).await;
        shop.once_after("10 seconds").await;
    }
    assert_eq!(
        app.told("1"),
        ["transaction.success", "transaction.review conflict", "transaction.review"]
    );

    shop.mark(1, "SUKSES").await;
    shop.once().await;
    with_writes(&shop, &handler, &format!("{RESEND}\nwrite.expired.action = 'none'"));
    shop.order(2, "qris", "2", "-1m", "", "MENUNGGU").await;
    shop.once().await;
    shop.cli(&["resolve", "2", "--status", "expired", "--note", "a test order"]).await.ok();
    shop.once().await;
    assert_eq!(app.told("2"), ["transaction.expired"]);
}

#[tokio::test]
async fn resend_sends_a_webhook_again_or_now_but_only_to_a_pending_row() {
    let (shop, handler) = open(RESEND).await;
    handler.script("1", &[Drop(Some(200))]);
    paid(&shop, 1).await;
    for id in [2, 3] {
        shop.order(id, VA, &id.to_string(), "-1h", "1d", "MENUNGGU").await;
        shop.pay(VA, &id.to_string(), "-1m").await;
    }
    shop.once().await;
    assert!(shop.cli(&["resend", "--since", "1h"]).await.ok().says("Done: 0. Left: 3."));
    assert!(shop.cli(&["resend", "--since", "1h", "--yes"]).await.ok().says("Done: 3."));
    shop.mark(3, "SUKSES").await;
    shop.once().await;
    assert_eq!(shop.words().await, ["SUKSES booked 1", "SUKSES booked 1", "SUKSES"]);
    assert_eq!(handler.heard("1").len(), 2);
    shop.cli(&["resend", "1"]).await.failed(1, "it is owed no webhook");
}
