//! How long new work waits behind old, refused and broken work.

use std::{
    sync::{
        Arc, Mutex,
        atomic::{AtomicUsize, Ordering},
    },
    time::{Duration, Instant},
};

use axum::{Router, routing::post};
use tokio::{net::TcpListener, time::sleep};

use crate::{
    lift_the_limit, percentile,
    support::{shop::*, *},
};

/// The seconds until `select condition` is true, or infinity after `longest` of them.
async fn seconds_until(rig: &Rig, longest: u64, condition: &str) -> f64 {
    let began = Instant::now();
    while rig.line(&format!("select {condition}")).await != "t" {
        if began.elapsed().as_secs() >= longest {
            return f64::INFINITY;
        }
        sleep(Duration::from_millis(100)).await;
    }
    began.elapsed().as_secs_f64()
}

/// An app that accepts every callback, and notes when the first and the last came.
#[derive(Default)]
struct App {
    told: AtomicUsize,
    span: Mutex<Option<(Instant, Instant)>>,
}

async fn app(rig: &mut Rig) -> Arc<App> {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    rig.set("callback.url", &format!("http://{}/", listener.local_addr().unwrap()));
    rig.set("callback.secret", "whsec_YSB0ZXN0IGtleSwgYW5kIG5vIG90aGVy");
    let app = Arc::new(App::default());
    let shared = app.clone();
    let accept = move || async move {
        shared.told.fetch_add(1, Ordering::Relaxed);
        let (mut span, now) = (shared.span.lock().unwrap(), Instant::now());
        *span = Some((span.map_or(now, |(first, _)| first), now));
    };
    tokio::spawn(axum::serve(listener, Router::new().route("/", post(accept))).into_future());
    app
}

/// 50,000 pending payouts of the last day in the shop's table, of which `broken` in a hundred have
/// a number on which the source's expression fails.
async fn crowd(shop: &Shop, broken: u8) {
    shop.settings(&SETTINGS.replace(
        r#"reference = "number""#,
        r#"reference = "case when number = 'BROKEN' then (1 / (id - id))::text else number end""#,
    ));
    shop.sql(format!(
        "insert into orders (id, kind, number, made)
         select n, 'disbursement', case when n % 100 < {broken} then 'BROKEN' else 'TODAY' || n end,
             now() - interval '5 hours'
         from generate_series(1001, 51000) n;
         analyze orders"
    ))
    .await;
}

/// 50,000 paid orders whose writes the shop's table refuses, so that their callbacks wait.
async fn held_callbacks(shop: &Shop) {
    shop.sql(
        "insert into orders (id, kind, number) select n, 'card', 'HELD' || n
         from generate_series(100001, 150000) n;
         alter table orders add constraint closed check (id <= 100000 or word = 'MENUNGGU');
         insert into reconciler.transactions (kind, reference, amount, merchant_reference, status,
             verdict, review_reason, source, source_key, source_state, write_due_at, write_attempts)
         select kind, number, total, name, 'success', 'success', 'write_failed', 'shop', id, 'open',
             now() + random() * interval '5 minutes', 9
         from orders where id > 100000;
         insert into reconciler.events (transaction_id, from_status, to_status, actor, evidence)
         select id, 'pending', 'success', 'reconciler', '{}' from reconciler.transactions
         where write_due_at is not null",
    )
    .await;
}

/// So that discovery finds nothing new in the rows that `held_callbacks` made.
async fn until_followed(shop: &Shop) {
    let followed = "not exists (select from reconciler.transactions
        where source_state = 'open' and source_fingerprint is null)";
    assert!(seconds_until(shop, 900, followed).await.is_finite());
}

pub async fn behind_everything() {
    let mut shop = Shop::on(Rig::with_own_postgres().await).await;
    app(&mut shop).await;
    shop.everything_is("pending").await;
    let refusal = json!({"http": 403, "code": "SP403"});
    let faults = (1..=60).map(|n| json!({"account": format!("SHUT{n}"), "reply": refusal}));
    shop.scenario(json!({"faults": Vec::from_iter(faults)})).await;
    shop.strangers(VA, 6000, "-30d", "-1h").await;
    shop.order(1, VA, "MONTH-OLD", "-30d", "-29d", "MENUNGGU").await;
    shop.sql(
        "insert into reconciler.transactions (kind, reference, account_id, created_at)
         select 'card', 'SHUT' || n, 'SHUT' || n, now() - interval '1 hour' from generate_series(1, 60) n
         union all
         select 'va_number', 'DORMANT' || n, 'DORMANT' || n, now() - interval '30 days'
         from generate_series(1, 20) n",
    )
    .await;
    shop.cli(&["run", "--once"]).await;
    shop.pass_time("59 minutes").await;
    crowd(&shop, 10).await;
    held_callbacks(&shop).await;
    shop.sql(
        "insert into reconciler.transactions (kind, reference, amount, created_at)
         select 'disbursement', 'OLD' || n, 50000, now() - interval '30 days'
         from generate_series(1, 100000) n",
    )
    .await;
    shop.default_pace();
    let daemon = shop.daemon().await;
    until_followed(&shop).await;
    shop.cli(&["recheck", "MONTH-OLD"]).await.ok();

    let before = shop.requests("").await.len();
    let (mut asked, mut stored) = (Vec::new(), Vec::new());
    for id in 2..10 {
        shop.order(id, VA, &format!("NEW{id}"), "0s", "1d", "MENUNGGU").await;
        shop.sql(format!("insert into reconciler.transactions (kind, reference) values ('disbursement', 'PAYOUT{id}')")).await;
        let checked =
            format!("attempts > 0 from reconciler.transactions where reference = 'PAYOUT{id}'");
        let payment = async {
            // At once, or just after the first, second or third page of its list that follows.
            let pages = async || {
                let lists = shop.requests("list").await;
                lists.iter().filter(|seen| seen.target.contains("/MAIN?")).count()
            };
            let wanted = pages().await + id as usize % 4;
            until("its list is read", async || pages().await >= wanted).await;
            shop.pay_with(VA, &format!("NEW{id}"), "0s", json!({"account": "MAIN"})).await;
            seconds_until(&shop, 70, &format!("word = 'SUKSES' from orders where id = {id}")).await
        };
        let (check, payment) = tokio::join!(seconds_until(&shop, 70, &checked), payment);
        asked.push(check - 5.0);
        stored.push(payment);
    }
    let requests = shop.requests("").await.split_off(before);
    let share = |texts: &[&str]| {
        let is = |seen: &&Seen| {
            texts.iter().any(|it| seen.reference.contains(it) || seen.target.contains(it))
        };
        requests.iter().filter(is).count() as f64 * 100.0 / requests.len() as f64
    };
    println!(
        "at 30/min: a new payout is asked about within {:.1} s of coming due, and a new payment is \
         stored within {:.1} s; of {} requests the background had {:.0}% and probes {:.0}%",
        percentile(asked, 1.0),
        percentile(stored, 1.0),
        requests.len(),
        share(&["OLD", "DORMANT"]),
        share(&["SHUT"]),
    );
    daemon.stop().await;
}

pub async fn beside_broken_rows() {
    for broken in [0, 10] {
        let mut shop = Shop::on(Rig::with_own_postgres().await).await;
        shop.set("polling.first_check", "1d");
        crowd(&shop, broken).await;
        let _daemon = shop.daemon().await;
        let all = "(select count(*) from reconciler.transactions) + (select count(*) from reconciler.skipped) = 50000";
        let first = seconds_until(&shop, 300, all).await;
        let mut waits = Vec::new();
        for id in 1..=20 {
            sleep(Duration::from_millis(u64::from(id) * 130)).await;
            shop.order(id, "card", &format!("NEW{id}"), "0s", "", "MENUNGGU").await;
            let found =
                format!("exists (select from reconciler.transactions where reference = 'NEW{id}')");
            waits.push(seconds_until(&shop, 70, &found).await);
        }
        println!(
            "{broken}% of 50,000 rows broken: the first reading takes {first:.1} s; a new row is found \
             after {:.1} s, at worst {:.1} s",
            percentile(waits.clone(), 0.5),
            percentile(waits, 1.0)
        );
    }
}

pub async fn beside_held_callbacks() {
    const EVENTS: usize = 10_000;
    for held in [false, true] {
        let mut shop = Shop::on(Rig::with_own_postgres().await).await;
        let app = app(&mut shop).await;
        lift_the_limit(&mut shop);
        let _daemon = shop.daemon().await;
        if held {
            held_callbacks(&shop).await;
            until_followed(&shop).await;
        }
        let mut rates = Vec::new();
        for round in 1..=3 {
            app.span.lock().unwrap().take();
            shop.track_paid("card", &format!("{round}C"), EVENTS).await;
            let began = Instant::now();
            while app.told.load(Ordering::Relaxed) < EVENTS && began.elapsed().as_secs() < 30 {
                sleep(Duration::from_millis(200)).await;
            }
            let (first, last) = app.span.lock().unwrap().unwrap();
            rates.push(app.told.swap(0, Ordering::Relaxed) as f64 / (last - first).as_secs_f64());
        }
        println!(
            "{} held: {:.0} callbacks a second",
            if held { "50,000" } else { "none" },
            percentile(rates, 0.5)
        );
    }
}
