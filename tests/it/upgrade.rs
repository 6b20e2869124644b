//! From the databases that earlier releases filled.

use chrono::{DateTime, Utc};
use sqlx::{AssertSqlSafe, Executor};

use crate::{
    callback::App,
    support::{handler::Handler, shop::*, *},
    webhooks::{FULFIL, RESEND, with_writes},
};

/// As it was dumped, but a minute ago.
async fn restored(dump: &str) -> Rig {
    let rig = Rig::unmigrated().await;
    rig.sql(dump).await;
    rig.settings(SETTINGS);
    let dumped_at = dump.lines().find_map(|line| line.strip_prefix("-- Dumped at ")).unwrap();
    let since = Utc::now() - dumped_at.parse::<DateTime<Utc>>().unwrap();
    rig.pass_time(&format!("{} seconds", 60 - since.num_seconds())).await;
    rig
}

/// With the simulator holding what it held then.
async fn left_by_schema_1() -> Shop {
    let rig = restored(include_str!("../fixtures/schema-1/dump.sql")).await;
    let listed = "select json_agg(json_build_object(
            'kind', kind, 'id', ltrim(entry_id, 'VA')::int, 'reference', reference, 'status', 'paid',
            'amount', entry #>> '{record,reported_amount}', 'created_at', made_at, 'processed_at', made_at))
        from reconciler.payments";
    let payments: Value = serde_json::from_str(&rig.line(listed).await).unwrap();
    rig.scenario(json!({"payments": payments})).await;
    rig.script(&[("disbursement", "PAYOUT-7", json!(["success"]))]).await;
    let shop = Shop::as_it_is(rig, 100);
    // It was on the page that the round under way had not reached.
    shop.pay_with(LINK, "LINK-13", "-150m", json!({"id": 1})).await;
    shop
}

#[tokio::test]
async fn nothing_is_lost_booked_twice_or_given_away_again() {
    let mut shop = left_by_schema_1().await;
    let app = App::start(&mut shop, 204).await;
    let stored = async |shop: &Shop| {
        let mut stored = Vec::new();
        for query in [
            "select id, kind, reference, amount, account_id, merchant_reference, created_at, expires_at,
                 status, review_reason, settled_at, singapay_id, singapay_status, reported_amount, fee,
                 finished_at, attempts, last_checked_at, last_error, write_due_at
             from reconciler.transactions order by id",
            "select * from reconciler.events order by id",
            "select event_id, transaction_id, webhook_id, attempts, next_attempt_at from reconciler.deliveries order by event_id",
            "select kind, entry_id, reference, made_at, transaction_id from reconciler.payments order by 1, 2",
            "select kind, status, sum(count), sum(amount) from reconciler.tallies group by 1, 2 order by 1, 2",
        ] {
            stored.extend(shop.lines(query).await);
        }
        stored
    };
    let before = stored(&shop).await;
    shop.cli(&["migrate"]).await.ok();
    assert_eq!(stored(&shop).await, before);
    let shown = shop.cli(&["show", "7001", "--json"]).await.ok().json();
    assert_eq!(shown["payments"][1]["transaction_id"], shown["id"]);
    assert_eq!(shown["payments"][1]["record"]["fee"], "1000.50");

    // New orders: beside an owned payment, an expired order, and a cancelled one.
    shop.sql("alter table orders drop constraint books_closed").await;
    shop.order(15, VA, "7005", "-3h", "1h", "MENUNGGU").await;
    shop.order(16, VA, "7009", "0s", "1h", "MENUNGGU").await;
    shop.order(17, VA, "7014", "0s", "1h", "MENUNGGU").await;
    let first = shop.once().await;
    assert_eq!(first.events("unmatched_payment"), [] as [Value; 0]);
    shop.pass_time("5 minutes").await;
    shop.pay(VA, "7002", "0s").await;
    shop.pay(VA, "7014", "0s").await;
    shop.once_after("20 minutes").await;
    let (paid, tied) = ("SUKSES booked 1", "MENUNGGU conflict");
    assert_eq!(
        shop.words().await,
        [
            paid,
            paid,
            tied,
            tied,
            paid,
            "GAGAL",
            paid,
            "MENUNGGU amount_mismatch",
            "KADALUARSA",
            "SUKSES",
            "KADALUARSA",
            "KADALUARSA",
            paid,
            "BATAL",
            "MENUNGGU",
            "MENUNGGU",
            paid,
        ]
    );
    assert_eq!(app.told("7001"), ["transaction.success"]);
    assert_eq!(app.told("7005"), ["transaction.success write_failed", "transaction.review"]);

    // The flagged rows are watched again.
    shop.pay(VA, "7003", "0s").await;
    shop.pay(VA, "7008", "0s").await;
    shop.once_after("10s").await;
    let words = shop.words().await;
    assert_eq!([&words[2], &words[3], &words[7]], [paid; 3]);
}

#[tokio::test]
async fn a_replica_that_is_still_running_can_neither_read_nor_store_a_transaction() {
    let shop = left_by_schema_1().await;
    let mut old = shop.pool.acquire().await.unwrap();
    let save = include_str!("../fixtures/schema-1/save.sql");
    let prepare = format!(
        "prepare save as {save}; prepare read as select source_print from reconciler.transactions"
    );
    old.execute(AssertSqlSafe(prepare)).await.unwrap();
    let save = format!("execute save ({})", ["'{}'"; 28].join(", "));
    for statement in [&save, "execute read"] {
        old.execute(AssertSqlSafe(statement)).await.unwrap();
    }

    // The migration waits for a change that is under way.
    let under_way =
        shop.holding("select from reconciler.transactions where id = 1 for no key update").await;
    let migration = Process::start(&mut shop.command(&["migrate"]));
    shop.until("exists (select from pg_locks where not granted and relation = 'reconciler.transactions'::regclass)").await;
    under_way.commit().await.unwrap();
    migration.finish().await.ok();
    for statement in [&save, "execute read"] {
        let refused = old.execute(AssertSqlSafe(statement)).await.unwrap_err();
        assert!(refused.to_string().contains("source_print"), "{refused}");
    }
}

#[tokio::test]
async fn a_role_that_was_granted_the_old_tables_can_run_on_the_new() {
    for schema in [1, 4] {
        let mut shop =
            if schema == 1 { left_by_schema_1().await } else { left_by_schema_4().await };
        let role = format!("r{:x}", fastrand::u64(..));
        shop.sql(format!(
            "create role {role} login password 'secret'; grant usage on schema reconciler to {role};
             grant select, insert, update, delete on all tables in schema reconciler, public to {role}"
        ))
        .await;
        shop.cli(&["migrate"]).await.ok();
        let url = format!("postgres://{role}:secret@{}", shop.url.split_once('@').unwrap().1);
        shop.set("database.url", &url);
        shop.set("database.migrate", "false");
        shop.once_after("11 minutes").await;
        assert_eq!(shop.words().await[if schema == 1 { 12 } else { 8 }], "SUKSES booked 1");
    }
}

/// Orders 1 and 2 have a finding each, and one of those is accepted. The webhooks of orders 4 to 9
/// were: fulfilled, accepted with no effect, refused with a 401, refused with two 500s, given up on
/// by a proxy, and not yet due.
async fn left_by_schema_4() -> Shop {
    let rig = restored(include_str!("../fixtures/schema-4/dump.sql")).await;
    let listed = "select json_agg(json_build_object(
            'kind', kind, 'id', ltrim(entry_id, 'VA')::int, 'reference', reference, 'status', 'paid',
            'amount', reported_amount, 'created_at', made_at, 'processed_at', made_at))
        from reconciler.payments";
    let payments: Value = serde_json::from_str(&rig.line(listed).await).unwrap();
    rig.scenario(json!({"payments": payments})).await;
    Shop::as_it_is(rig, 100)
}

#[tokio::test]
async fn findings_acceptances_and_webhooks_of_schema_4_go_on_from_where_they_were() {
    let mut shop = left_by_schema_4().await;
    let handler = Handler::start(&shop, FULFIL).await;
    with_writes(&shop, &handler, &format!("{RESEND}\nwrite.expired.status = 'KADALUARSA'"));
    let app = App::start(&mut shop, 204).await;
    let stored = async |shop: &Shop| {
        let mut stored = Vec::new();
        for query in [
            "select id, kind, reference, amount, created_at, expires_at, status, review_reason,
                 settled_at, singapay_id, fee, last_error, write_due_at, webhook_state, webhook_body
             from reconciler.transactions order by id",
            "select * from reconciler.events order by id",
            "select event_id, webhook_id, attempts, next_attempt_at from reconciler.deliveries order by 1",
            "select entry_id, reference, made_at, transaction_id from reconciler.payments order by 1",
            "select id, type, reference, accepted_at, accepted_by, note from reconciler.findings order by 1",
        ] {
            stored.extend(shop.lines(query).await);
        }
        stored
    };
    let before = stored(&shop).await;
    let body = "select convert_from(webhook_body, 'utf8') from reconciler.transactions where reference = '7006'";
    let body = shop.line(body).await;
    shop.cli(&["migrate"]).await.ok();
    assert_eq!(stored(&shop).await, before);
    assert_eq!(shop.cli(&["status", "--json"]).await.ok().json()["findings_open"], 1);

    shop.order(11, VA, "7011", "-1h", "1d", "MENUNGGU").await;
    shop.pay(VA, "7011", "0s").await;
    for _ in 0..2 {
        shop.once_after("11 minutes").await;
    }
    let (paid, flagged) = ("SUKSES booked 1", "MENUNGGU write_failed");
    assert_eq!(
        shop.words().await[3..],
        [paid, flagged, paid, flagged, paid, paid, "KADALUARSA", paid]
    );
    assert_eq!((handler.heard("7005").len(), handler.heard("7006")), (0, vec![body]));
    assert_eq!(app.told("7004"), ["transaction.success"]);

    // The two 500s count as its tries.
    assert!(handler.heard("7007").is_empty());
    shop.cli(&["resend", "7007"]).await.ok();
    shop.once().await;
    assert_eq!(shop.words().await[6], paid);
}

#[tokio::test]
async fn a_replica_of_an_earlier_schema_can_take_no_turn_and_no_request() {
    // The start of each statement with which they do.
    let claims = [
        "update reconciler.sources set next_read_at = now() + interval '8 seconds'",
        "select * from reconciler.lock_budget(interval '0')",
        "update reconciler.changed_numbers set due_at = now()",
        "select reconciler.write_queue(webhook_state, review_reason) from reconciler.transactions",
        "update reconciler.audit set leased_until = now()",
        "select callbacks_held_until from reconciler.fleet",
    ];
    let shop = left_by_schema_4().await;
    let mut old = shop.pool.acquire().await.unwrap();
    for claim in claims {
        old.execute(claim).await.unwrap();
    }
    shop.cli(&["migrate"]).await.ok();
    for claim in claims {
        let refused = old.execute(claim).await.unwrap_err();
        assert!(refused.to_string().contains("does not exist"), "{refused}");
    }
}

#[tokio::test]
async fn a_replica_says_so_and_stops_once_a_later_release_has_migrated() {
    let shop = Shop::open().await;
    let daemon = shop.daemon().await;
    shop.sql(
        "insert into reconciler.migrations (version, description, success, checksum, execution_time)
         values (9999, 'later', true, '', 0)",
    )
    .await;
    let ended = daemon.finish().await.failed(1, "upgrade singapay-reconciler");
    assert_eq!(ended.events("replica_outdated")[0]["version"], 9999);
}

#[tokio::test]
async fn a_day_that_schema_4_audited_keeps_its_findings_and_is_not_read_again() {
    let shop = left_by_schema_4().await;
    // Time has been moved on by any amount, and the findings' dates go with their orders.
    let day = "select reconciler.day_of(made) from orders where id = 1";
    shop.cli(&["migrate"]).await.ok();
    shop.sql(
        "update reconciler.findings f set day = reconciler.day_of(made), ordered_on = reconciler.day_of(made)
         from orders o where o.id::text = f.source_key",
    )
    .await;
    let kept = "select id, type, accepted_at, note, closed_at from reconciler.findings where id <= 2 order by 1";
    let (before, day) = (shop.lines(kept).await, shop.line(day).await);
    let audit = shop.cli(&["audit", "--date", &day, "--json"]).await.failed(3, "").json();
    assert_eq!((shop.lines(kept).await, audit["accepted"].as_array().unwrap().len()), (before, 1));
    let pages = shop.requests("list").await;
    let is_new =
        |page: &Seen| ["va_number=", "/disbursement/"].iter().any(|it| page.target.contains(it));
    assert!(pages.iter().all(is_new), "{}", pages.len());
}
