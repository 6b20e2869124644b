//! What is stuck inside Postgres costs healthy work nothing. Cost is counted, not timed.

use tokio::sync::Semaphore;

use crate::{
    callback::App,
    sources::{PAYMENTS, with_payments},
    support::*,
};

/// Each of these keeps a core busy. All at once, they can starve a login of its five seconds.
static HEAVY: Semaphore = Semaphore::const_new(2);

/// Waits until the daemon's sessions have ended, for that is when they report their counts.
async fn statistic(rig: &Rig, query: &str) -> i64 {
    rig.until(
        "not exists (select from pg_stat_activity
         where datname = current_database() and application_name = 'singapay-reconciler')",
    )
    .await;
    rig.line(query).await.parse().unwrap()
}

async fn rows_read(rig: &Rig) -> i64 {
    let read = "select sum(seq_tup_read + idx_tup_fetch) from pg_stat_user_tables
        where relname = 'transactions'";
    statistic(rig, read).await
}

async fn transactions_made(rig: &Rig) -> i64 {
    let made = "select xact_commit + xact_rollback from pg_stat_database
        where datname = current_database()";
    statistic(rig, made).await
}

/// 3,000 pending rows that are not due, of which `edit` spoils every third.
async fn spoiled(edit: &str) -> Rig {
    let mut rig = with_payments(3000).await;
    rig.set("polling.first_check", "1h");
    rig.sql(format!("update payments set {edit} where id % 3 = 0")).await;
    rig.once().await;
    rig
}

#[tokio::test]
async fn rows_that_cannot_be_read_are_not_read_one_by_one() {
    let _turn = HEAVY.acquire().await;
    for edit in ["total = 'lots'", "total = '-1'"] {
        let rig = spoiled(edit).await;
        let before = transactions_made(&rig).await;
        rig.sql(
            "insert into payments (id, ref, total) values (9001, 'NEW', '1'), (9002, 'X', 'x')",
        )
        .await;
        rig.sql("update payments set total = '50000' where id = 1500").await;
        assert_eq!(rig.once().await.events("row_skipped").len(), 1);

        let made = transactions_made(&rig).await - before;
        assert!(made < 500, "{edit}: {made} database transactions");
        assert_eq!(rig.line("select count(*) from reconciler.transactions").await, "2002");
        assert_eq!(
            rig.line("select count(*) from reconciler.skipped where source_key = '1500'").await,
            "0"
        );
    }
}

#[tokio::test]
async fn rows_that_name_anothers_transaction_are_not_tried_at_every_reading() {
    let _turn = HEAVY.acquire().await;
    let mut rig = spoiled("ref = 'R1'").await;
    rig.set("log.level", "debug");
    let before = transactions_made(&rig).await;
    let daemon = rig.daemon().await;
    until("three readings", async || daemon.events("source_read").len() >= 3).await;
    daemon.stop().await;
    let made = transactions_made(&rig).await - before;
    assert!(made < 500, "{made} database transactions");
}

#[tokio::test]
async fn a_row_that_is_mended_in_another_table_is_found_among_many_broken_ones() {
    let _turn = HEAVY.acquire().await;
    let rig = with_payments(2500).await;
    rig.sql("create table tries as select id as payment, ref from payments, generate_series(1, 2); create index on tries (payment)").await;
    rig.settings(&PAYMENTS.replace(r#""ref""#, r#""select ref from tries where payment = id""#));
    let daemon = rig.daemon().await;
    rig.until("count(*) = 2500 from reconciler.skipped").await;
    rig.sql("delete from tries where payment = 999; insert into tries values (999, 'MENDED')")
        .await;
    assert_eq!(daemon.logged("settled").await["reference"], "MENDED");
}

/// 200 settled rows whose writes are owed, and whose callbacks therefore wait.
async fn owing(setting: (&str, &str)) -> (Rig, std::sync::Arc<App>) {
    let mut rig = with_payments(200).await;
    let app = App::start(&mut rig, 204).await;
    rig.sql("alter table payments add constraint closed check (id > 200 or state = 'open')").await;
    rig.set(setting.0, setting.1);
    rig.once().await;
    (rig, app)
}

#[tokio::test]
async fn held_callbacks_are_not_searched_for_each_other_one_and_go_when_their_hold_ends() {
    let _turn = HEAVY.acquire().await;
    for dry_run in ["false", "true"] {
        let (mut rig, app) = owing(("source.0.dry_run", dry_run)).await;
        rig.sql("update reconciler.transactions set revision = revision + 1, write_due_at = now() + interval '1 hour'").await;
        let before = rows_read(&rig).await;
        rig.track_paid("card", "C", 1000).await;
        rig.once().await;
        let read = rows_read(&rig).await - before;
        assert_eq!((app.told("C1000").len(), app.told("R1").len()), (1, 0));
        assert!(read < 30_000, "{read} rows read");

        rig.sql("alter table payments drop constraint closed").await;
        rig.set("source.0.dry_run", "false");
        rig.once_after("2 hours").await;
        assert_eq!(
            app.told("R1")[0],
            format!("transaction.success{}", if dry_run == "true" { "" } else { " write_failed" })
        );
        assert_eq!(rig.line("select count(*) from reconciler.deliveries").await, "0");
    }
}

#[tokio::test]
async fn a_first_write_does_not_wait_for_the_retries_of_refused_ones() {
    let _turn = HEAVY.acquire().await;
    let (mut rig, _app) = owing(("source.0.dry_run", "false")).await;
    rig.set("polling.first_check", "1h");
    rig.sql("insert into payments (id, ref) values (2000, 'NEW')").await;
    rig.once().await;
    rig.sql(
        "create sequence tries;
         create function count_try() returns trigger language plpgsql as
             $$ begin new.total := nextval('tries'); return new; end $$;
         create trigger count_try before update on payments for each row execute function count_try()",
    )
    .await;
    let _daemon = rig.daemon().await;
    rig.sql(
        "update reconciler.transactions
         set revision = revision + 1, write_due_at = now() - interval '1 minute'
         where reference <> 'NEW';
         update reconciler.transactions set status = 'success' where reference = 'NEW';
         select setval('tries', 1)",
    )
    .await;
    rig.until("state = 'paid' from payments where id = 2000").await;
    let tries = rig.line("select total from payments where id = 2000").await;
    assert!(tries.parse::<u32>().unwrap() < 150, "it was write {tries}");
}

#[tokio::test]
async fn callbacks_that_a_dry_run_still_held_go_soon_after_it_has_stopped() {
    let _turn = HEAVY.acquire().await;
    let (mut rig, app) = owing(("source.0.dry_run", "true")).await;
    rig.sql("alter table payments drop constraint closed").await;
    rig.set("source.0.dry_run", "false");
    rig.set("log.level", "debug");
    app.answers(503);
    let daemon = rig.daemon().await;
    rig.until("count(write_due_at) = 0 from reconciler.transactions").await;
    // As a replica that is still in the dry run leaves them.
    app.answers(204);
    rig.sql("update reconciler.deliveries set held = true, next_attempt_at = now()").await;
    let readings = daemon.events("source_read").len();
    rig.until("not exists (select from reconciler.deliveries)").await;
    assert!(daemon.events("source_read").len() < readings + 12);
}

#[tokio::test]
async fn a_row_that_fails_in_any_way_stops_no_other_and_those_outside_where_are_left_alone() {
    let _turn = HEAVY.acquire().await;
    let rig = with_payments(50).await;
    rig.sql(
        "create function opened(ref text) returns text language plpgsql as $$ begin
             if ref like 'SEALED%' then raise 'wrong key' using errcode = '39000'; end if;
             return ref;
         end $$;
         update payments set ref = 'SEALED', fee = 1 where id > 10;
         update payments set ref = 'SEALED' where id = 1",
    )
    .await;
    let settings = PAYMENTS.replace(r#""ref""#, r#""opened(ref)""#);
    rig.settings(
        &settings.replace("pending = ", "where = \"fee is null or state <> 'open'\"\npending = "),
    );
    let run = rig.once().await;
    assert_eq!((run.events("settled").len(), run.events("row_skipped").len()), (9, 1));
}
