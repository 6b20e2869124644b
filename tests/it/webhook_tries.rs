//! How often a webhook is tried, against a handler in PHP that books each time that it runs.

use crate::{
    support::{
        handler::{Handler, Turn::*},
        php::Php,
        shop::*,
        *,
    },
    webhooks::{RESEND, open, paid},
};

const MARK_PAID: &str = "update orders set word = 'SUKSES' where number = $1";

/// `plan` is described in `tests/fixtures/booking.php`.
async fn with_php(plan: Value) -> (Shop, Php) {
    let shop = Shop::open().await;
    let marker = Handler::start(&shop, MARK_PAID).await;
    let plan = plan.to_string();
    let variables = [("PLAN", &*plan), ("MARK_PAID", &marker.url), ("PHP_CLI_SERVER_WORKERS", "8")];
    let php = Php::start("booking.php", &variables).await;
    let (reading, _) = SETTINGS.split_once("write.success").unwrap();
    shop.settings(&format!("{reading}{RESEND}\nwebhook.url = 'http://{}/hook'", php.address));
    (shop, php)
}

fn times(php: &Php, id: u32, what: &str) -> usize {
    php.heard().iter().filter(|line| **line == json!([id.to_string(), what])).count()
}

#[tokio::test]
async fn a_handler_that_books_and_then_fails_gets_two_tries_and_then_a_person() {
    let (mut shop, php) = with_php(json!({"1": vec!["fails"; 4]})).await;
    paid(&shop, 1).await;
    shop.once().await;
    shop.once_after("290 seconds").await;
    assert_eq!(times(&php, 1, "booked"), 1);
    let repeated = shop.once_after("11 seconds").await.events("webhook_repeated");
    assert_eq!((&repeated[0]["reference"], &repeated[0]["tries"]), (&json!("1"), &json!(2)));
    for span in ["6 minutes", "2 hours", "1 day"] {
        shop.once_after(span).await;
    }
    assert_eq!(
        (times(&php, 1, "booked"), shop.words().await),
        (2, vec!["MENUNGGU write_failed".into()])
    );
    let shown = shop.cli(&["show", "1"]).await.ok();
    for text in [
        "2 may have run your handler",
        "HTTP 500: Could not send the receipt to [number].",
        "`resend` it",
    ] {
        assert!(shown.says(text), "{text}: {shown:#?}");
    }
    assert_eq!(shop.cli(&["show", "1", "--json"]).await.ok().json()["webhook"]["tries"], 2);
    assert!(shop.cli(&["resend", "--since", "2d"]).await.ok().says("Done: 0. Left: 1."));

    // A person's request is one try, and so is a higher limit.
    shop.cli(&["resend", "1"]).await.ok();
    for span in ["0s", "6 minutes"] {
        shop.once_after(span).await;
    }
    assert_eq!(times(&php, 1, "booked"), 3);
    shop.set("source.0.webhook.max_tries", "4");
    for span in ["0s", "6 minutes"] {
        shop.once_after(span).await;
    }
    assert_eq!(times(&php, 1, "booked"), 4);
    shop.set("source.0.webhook.max_tries", "0");
    shop.cli(&["check"]).await.failed(2, "max_tries must be 1 or more");
}

#[tokio::test]
async fn a_slow_503_may_hide_a_handler_that_is_still_at_work() {
    let (shop, php) = with_php(json!({"1": ["slow and fails"]})).await;
    paid(&shop, 1).await;
    shop.once().await;
    shop.once_after("20 seconds").await;
    shop.mark(1, "SUKSES").await;
    shop.once_after("6 minutes").await;
    assert_eq!((times(&php, 1, "heard"), shop.words().await), (1, vec!["SUKSES".into()]));
}

#[tokio::test]
async fn a_handler_that_prints_between_its_steps_is_heard_to_its_end() {
    let (shop, php) = with_php(json!({"1": ["prints"]})).await;
    paid(&shop, 1).await;
    shop.once().await;
    assert_eq!((times(&php, 1, "booked"), shop.words().await), (1, vec!["SUKSES".into()]));
}

#[tokio::test]
async fn through_slow_answers_500s_and_kills_no_order_is_booked_more_often_than_max_tries() {
    let plans = [
        json!(vec!["fails"; 9]),
        json!(vec!["slow and fails"; 9]),
        json!(["slow"]),
        json!(["fails"]),
        json!(["slow and fails", "slow"]),
        json!([]),
    ];
    let mut plan =
        serde_json::Map::from_iter((1..=12).map(|id| (id.to_string(), plans[id % 6].clone())));
    plan.extend((13..=16).map(|id| (id.to_string(), json!([503, 404, 401, 429, 302]))));
    let (shop, php) = with_php(plan.into()).await;
    for id in 1..=12 {
        paid(&shop, id).await;
    }
    let due = "count(*) filter (where write_due_at <= now() or status = 'pending') = 0 and count(*) >= 12 from reconciler.transactions";
    let mut repeated = Vec::new();
    for round in 0..6 {
        let (replicas, heard) = ([shop.daemon().await, shop.daemon().await], php.heard().len());
        if round % 2 == 0 && round < 4 {
            until("some are on their way", async || php.heard().len() >= heard + 6).await;
        } else {
            shop.until(due).await;
        }
        replicas.iter().for_each(|it| it.signal(nix::sys::signal::Signal::SIGKILL));
        for replica in replicas {
            repeated.extend(replica.finish().await.events("webhook_repeated"));
        }
        shop.pass_time("6 minutes").await;
    }
    // PHP goes on when its caller has gone.
    tokio::time::sleep(std::time::Duration::from_secs(8)).await;
    repeated.extend(shop.once().await.events("webhook_repeated"));

    for id in 13..=16 {
        paid(&shop, id).await;
    }
    for _ in 0..6 {
        shop.once_after("6 minutes").await;
    }
    let words = shop.words().await;
    for id in 1..=12 {
        let (booked, word) = (times(&php, id, "booked"), &words[id as usize - 1]);
        // A kill between counting a try and making it costs that try.
        assert!(booked <= 2 && (booked > 0 || word != "SUKSES"), "{id} was booked {booked} times");
        assert!(["SUKSES", "MENUNGGU write_failed"].contains(&&**word), "{id}: {word}");
        if booked > 1 {
            assert!(shop.cli(&["show", &id.to_string()]).await.ok().says("2 may have run"), "{id}");
            assert!(repeated.iter().any(|line| line["key"] == json!(id.to_string())), "{id}");
        }
    }
    assert!((1..=12).any(|id| times(&php, id, "booked") == 2));
    for id in 13..=16 {
        let (heard, booked) = (times(&php, id, "heard"), times(&php, id, "booked"));
        assert_eq!((heard, booked, &*words[id as usize - 1]), (6, 1, "SUKSES"));
    }
}

#[tokio::test]
async fn old_news_waits_for_a_person_and_check_counts_it() {
    let (mut shop, handler) = open(RESEND).await;
    for (id, made, at) in [(1, "-330d", "-329d"), (2, "-60d", "-8d"), (3, "-60d", "-6d")] {
        shop.order(id, VA, &id.to_string(), made, "", "MENUNGGU").await;
        shop.pay(VA, &id.to_string(), at).await;
    }
    // A QRIS has no time of payment, so it is as old as its code.
    shop.order(4, "qris", "4", "-90d", "", "MENUNGGU").await;
    shop.scenario(json!({"transactions": [{"kind": "qris", "reference": "4", "amount": 50000,
        "script": ["success"], "processed_at": moment("-90d")}]}))
        .await;
    let check = shop.cli(&["check"]).await.ok();
    assert!(check.says("4 pending rows are older than webhook.max_age (7days)"), "{check:#?}");
    shop.once().await;
    shop.once_after("11 minutes").await;
    let held = "MENUNGGU write_failed";
    assert_eq!(shop.words().await, [held, held, "SUKSES booked 1", held]);
    assert_eq!(["1", "2", "4"].map(|it| handler.heard(it).len()), [0; 3]);

    shop.cli(&["resend", "1"]).await.ok();
    shop.set("source.0.webhook.max_age", "30d");
    shop.once().await;
    assert_eq!(shop.words().await[..3], ["SUKSES booked 1"; 3]);
}

#[tokio::test]
async fn a_webhook_that_fails_for_good_does_not_silently_hold_up_the_next_on_its_number() {
    for status in [422, 404] {
        let (shop, handler) = open(RESEND).await;
        shop.order(1, VA, "7000", "-5h", "-4h", "MENUNGGU").await;
        shop.pay(VA, "7000", "-270m").await;
        handler.script("7000", &[Drop(Some(status)); 50]);
        shop.once().await;
        shop.order(2, VA, "7000", "-1h", "1d", "MENUNGGU").await;
        shop.pay(VA, "7000", "-30m").await;
        for _ in 0..4 {
            shop.once_after("6 minutes").await;
        }
        assert_eq!(shop.words().await, ["MENUNGGU write_failed"; 2]);
        let bodies = std::collections::BTreeSet::from_iter(handler.heard("7000"));
        if status == 422 {
            assert_eq!(bodies.len(), 2);
        } else {
            let why = "still owed 15 minutes after it was due";
            assert!(bodies.len() == 1 && shop.cli(&["show", "INV-2"]).await.ok().says(why));
        }
    }
}

#[tokio::test]
async fn what_a_person_resends_has_a_new_body_that_its_retries_keep() {
    let (shop, handler) = open(RESEND).await;
    handler.script("1", &[Drop(Some(200)), Drop(Some(200)), Drop(Some(503))]);
    paid(&shop, 1).await;
    shop.once().await;
    for _ in 0..2 {
        shop.cli(&["resend", "--since", "1h", "--yes"]).await.ok();
        shop.once().await;
    }
    shop.once_after("1 minute").await;
    assert_eq!(shop.words().await, ["SUKSES booked 1"]);
    let mut bodies =
        Vec::from_iter(handler.heard("1").iter().map(|it| it.parse::<Value>().unwrap()));
    let marks =
        Vec::from_iter(bodies.iter_mut().map(|it| it.as_object_mut().unwrap().remove("resent_at")));
    assert!(
        marks[0].is_none() && marks[1].is_some() && marks[1] != marks[2] && marks[2] == marks[3]
    );
    assert!(bodies.iter().all(|body| *body == bodies[0]));
}

#[tokio::test]
async fn a_bulk_resend_needs_yes_for_old_news_even_if_it_was_only_turned_away() {
    let (shop, handler) = open(RESEND).await;
    handler.script("1", &[Drop(Some(404))]);
    paid(&shop, 1).await;
    shop.once().await;
    shop.pass_time("8 days").await;
    shop.once().await;
    assert!(shop.cli(&["resend", "--since", "30d"]).await.ok().says("Done: 0. Left: 1."));
}
