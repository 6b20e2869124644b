//! The names and types in a merchant's table, and changes to them under a running daemon.

use crate::{
    sources::{PAYMENTS, theirs, with_payments},
    support::*,
};

const UNCAST: [&str; 2] = ["total::numeric", "total"];

#[tokio::test]
async fn a_float_is_read_whole_and_a_real_is_warned_of() {
    let rig = with_payments(0).await;
    let name = rig.line("select current_database()").await;
    rig.sql(format!(
        "alter database {name} set extra_float_digits = 0;
         alter table payments alter total drop default, alter total type real using total::real,
             alter ref type float8 using ref::float8;
         insert into payments (id, ref, total) values (1, 7000000000008001, 1250347), (2, 2, 50000.1)"
    ))
    .await;
    rig.settings(&PAYMENTS.replace(UNCAST[0], UNCAST[1]));
    assert!(rig.cli(&["check"]).await.ok().says("read.amount is a real"));
    rig.once().await;
    let read = rig.lines("select reference, amount from reconciler.transactions order by 2").await;
    assert_eq!(read, ["2 50000.1", "7000000000008001 1250347"]);
}

#[tokio::test]
async fn a_role_named_as_our_schema_never_finds_our_tables() {
    let mut rig = Rig::with_own_postgres().await;
    rig.sql(
        "create table transactions (id int primary key, state text default 'open',
             method text default 'card', ref text, total int default 50000, fee numeric, made date);
         create table events (payment int);
         insert into transactions (id, ref) values (1, 'R1')",
    )
    .await;
    let (_, url) = rig.role_named("reconciler", "").await;
    rig.set("database.url", &url);
    let with_table = |name: &str| {
        PAYMENTS
            .replace("table = \"payments", &format!("table = \"{name}"))
            .replace("ledger", "events")
    };
    rig.settings(&with_table("transactions"));
    rig.everything_is("success").await;
    rig.once().await;
    assert_eq!(rig.line("select state, payment from transactions, events").await, "paid 1");

    rig.sql("alter role reconciler set quote_all_identifiers = on").await;
    for ours in ["payments", "orders", "reconciler.transactions"] {
        rig.settings(&with_table(ours));
        rig.cli(&["run"]).await.failed(2, "is the daemon's own");
    }
}

#[tokio::test]
async fn what_was_learned_of_a_table_does_not_outlive_a_change_to_it() {
    let rig = with_payments(1).await;
    rig.sql("alter table payments alter fee type int").await;
    rig.settings(&PAYMENTS.replace(UNCAST[0], UNCAST[1]).replace("values ($1::int)", "values (1)"));
    let daemon = rig.daemon().await;
    rig.until_settled(1).await;

    rig.sql(
        r#"alter table payments alter id type bigint, alter fee type numeric,
             alter ref type jsonb using to_jsonb(ref);
         insert into payments (id, ref) values (5000000000, '"R2"')"#,
    )
    .await;
    rig.until("state = 'paid' from payments where id > 1").await;
    assert_eq!(rig.line("select fee from payments where id > 1").await, "1000.50");
    assert_eq!(rig.states().await, ["R1 success", "R2 success"]);
    assert_eq!(daemon.stop().await.events("source_changed").len(), 1);
}

#[tokio::test]
async fn a_write_that_meets_a_changed_table_waits_for_its_new_statement() {
    let rig = with_payments(1).await;
    rig.sql("alter table payments alter fee type int").await;
    rig.script(&[("disbursement", "R1", json!([{"status": "success", "delay_ms": 3000}]))]).await;
    let run = Process::start(&mut rig.command(&["run", "--once"]));
    rig.until_requests("inquiry", 1).await;
    rig.sql("alter table payments alter fee type numeric").await;
    run.finish().await.ok();
    rig.once_after("1 minute").await;
    assert_eq!(rig.line("select state, fee from payments").await, "paid 1000.50");
    assert_eq!(rig.events().await, ["R1 success reconciler"]);
}

#[tokio::test]
async fn a_column_that_only_a_write_needs_stops_only_that_write() {
    let rig = with_payments(0).await;
    let daemon = rig.daemon().await;
    rig.sql("alter table payments drop fee; insert into payments (id, ref) values (1, 'R1')").await;
    rig.until("review_reason = 'write_failed' from reconciler.transactions").await;
    rig.sql("alter table payments add fee numeric").await;
    rig.until("state = 'paid' from payments").await;
    assert_eq!(theirs(&rig).await, ["paid 1"]);
    daemon.stop().await;
}

#[tokio::test]
async fn a_word_that_is_given_to_another_enum_value_is_followed() {
    let rig = with_payments(20).await;
    rig.sql(
        "create type word as enum ('open', 'paid', 'failed', 'expired');
         alter table payments alter state drop default, alter state type word using state::word",
    )
    .await;
    let daemon = rig.daemon().await;
    rig.until_settled(20).await;
    rig.sql("alter type word rename value 'paid' to 'archived'; alter type word add value 'paid'")
        .await;
    daemon.logged("source_changed").await;
    rig.sql("insert into payments (id, state, ref) select n, 'open', 'R' || n from generate_series(21, 40) n").await;
    rig.until_settled(40).await;
    let words = rig.lines("select state, count(*) from payments group by 1 order by 1").await;
    assert_eq!(words, ["archived 20", "paid 20"]);
}
