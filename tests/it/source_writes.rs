//! What an update writes: times in the source's zone, expressions, and what `then` is told.

use crate::{
    callback::App,
    sources::{PAYMENTS, with_payments},
    support::{shop::*, *},
};

const SUCCESS: &str = r#"{ status = "paid", columns = { fee = "fee" }, then = "insert into ledger values ($1::int)" }"#;

#[tokio::test]
async fn plain_times_are_read_and_written_in_the_sources_zone() {
    let rig = Rig::new().await;
    rig.sql(
        "create table jakarta (id int primary key, state text default 'open', number text, made timestamp, ends timestamp,
             paid_at timestamp, updated_at timestamp);
         create table utc (like jakarta including all);
         create table log (source text, at timestamp default now());
         create function touch() returns trigger language plpgsql as $$ begin new.updated_at := now(); return new; end $$;
         create trigger touch before update on jakarta for each row execute function touch();
         create trigger touch before update on utc for each row execute function touch();
         insert into utc (id, number, made, ends) values (1, '71', now() - interval '1 hour', now() + interval '15 minutes');
         insert into jakarta (id, number, made, ends)
         select n, '8' || n, made + interval '7 hours', ends + interval '7 hours' from utc, generate_series(1, 2) n",
    )
    .await;
    let source = |name: &str, zone: &str| {
        format!(
            "[[source]]\nname = '{name}'\ntable = '{name}'\nkey = 'id'\nstatus = 'state'\npending = ['open']\n{zone}
             where = \"made < now()\"
             read = {{ kind = \"'va_number'\", reference = 'number', amount = '50000', created_at = 'made', expires_at = 'ends' }}
             write.success = {{ status = 'paid', after = '0s', columns = {{ paid_at = 'finished_at' }}, then = \"insert into log select '{name}'\" }}
             write.expired.status = 'expired'\n"
        )
    };
    rig.settings(&source("utc", ""));
    let check = rig.cli(&["check"]).await.failed(1, "1 of 1 pending rows would be skipped");
    assert!(
        check.says("read.created_at has no time zone") && check.says("paid_at has no time zone")
    );
    assert!(!check.says("Asia/"), "{check:#?}");

    rig.settings(
        &(source("jakarta", "time_zone = 'asia/jakarta'") + &source("utc", "time_zone = 'UTC'")),
    );
    let shop = Shop::as_it_is(rig, 0);
    for number in ["71", "81"] {
        shop.pay(VA, number, "-30m").await;
    }
    assert!(!shop.cli(&["check"]).await.ok().says("warn  source"));
    shop.once().await;
    let hours = |time: &str| {
        format!("round(extract(epoch from {time} - (now() at time zone 'UTC'))::numeric / 3600, 1)")
    };
    let times = format!("select state, {}, {}, (select {} from log where source = name) from
        (select 'jakarta' as name, * from jakarta union all select 'utc', * from utc) as both_tables order by name, id", hours("paid_at"), hours("updated_at"), hours("at"));
    assert_eq!(shop.lines(&times).await, ["paid 6.5 7.0 7.0", "open 7.0", "paid -0.5 0.0 0.0"]);
}

#[tokio::test]
async fn columns_take_expressions_and_then_gets_the_callbacks_data() {
    let mut rig = with_payments(3).await;
    let app = App::start(&mut rig, 204).await;
    rig.sql(
        "alter table payments add ended timestamptz, add net bigint, add note jsonb, add ours jsonb, add told bool;
         create table told (payment int check (payment <> 3), data jsonb);
         update payments set method = 'qris', ref = '61' where id = 2",
    )
    .await;
    rig.settings(&PAYMENTS.replace(
        SUCCESS,
        r#"{ status = "paid", then = "insert into told values ($1::int, $2::jsonb)", columns = { ended = "coalesce(finished_at, settled_at)", net = "reported_amount - fee -- rounded", note = "jsonb_build_object('by', kind)", ours = "ID", told = true } }"#,
    ));
    rig.once().await;
    rig.sql("alter table told drop constraint told_payment_check").await;
    rig.once_after("1 minute").await;
    assert_eq!(
        rig.lines("select ended is not null, net, note, jsonb_typeof(ours), told from payments order by id").await,
        [r#"t 49000 {"by": "disbursement"} string t"#, r#"t 49650 {"by": "qris"} string t"#, r#"t 49000 {"by": "disbursement"} string t"#]
    );
    let told = rig.lines("select data from told order by payment").await;
    let told = Vec::from_iter(told.iter().map(|data| serde_json::from_str::<Value>(data).unwrap()));
    assert_eq!(told[..2], [app.data("R1")[0].clone(), app.data("61")[0].clone()]);
    // Its event was stored with the write that was refused.
    assert_eq!(told[2]["event_id"], app.data("R3")[0]["event_id"]);
    assert_eq!(
        rig.events().await,
        [
            "61 success reconciler",
            "R1 success reconciler",
            "R3 success write_failed reconciler",
            "R3 success source:payments"
        ]
    );
}

#[tokio::test]
async fn a_dry_run_shows_its_values_and_why_a_row_has_expired() {
    let mut rig = with_payments(3).await;
    rig.sql("alter table payments add why text, add ends timestamptz;
             update payments set method = 'qris', ref = '63' where id = 3;
             insert into payments (id, method, ref, made, ends) values (4, 'va_number', '74', now() - interval '2 hours', now() - interval '1 hour')").await;
    rig.script(&[("disbursement", "R2", json!(["failed"])), ("qris", "63", json!(["expired"]))])
        .await;
    let settings = PAYMENTS.replace("created_at =", "expires_at = 'ends', created_at =");
    rig.settings(&format!("{settings}write.failed.columns = {{ why = \"failure_code || failure_reason\", ends = 'expires_at' }}"));
    rig.set("source.0.dry_run", "true");
    let run = rig.once().await;
    let line =
        |key: &str| run.events("dry_run_write").into_iter().find(|it| it["key"] == key).unwrap();
    assert_eq!(line("1")["write"], "sets state = 'paid', fee = '1000.50', and runs `then`");
    assert_eq!(
        line("2")["write"],
        "sets state = 'failed', ends as it is, why = '51[the bank's reason]'"
    );
    assert_eq!(line("3")["why"], "Singapay says that it has expired");
    assert!(
        line("4")["why"].as_str().unwrap().ends_with("WIB Singapay's list had no payment for it")
    );
}
