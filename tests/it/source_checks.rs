//! What `check` and `run` say of a source's rows, policies and grants.

use crate::{
    sources::{PAYMENTS, theirs, with_payments},
    support::*,
};

#[tokio::test]
async fn check_shows_rows_as_it_read_them_and_fails_when_most_would_be_skipped() {
    let mut rig = with_payments(4).await;
    rig.sql(
        "update payments set made = '2026-03-04 02:00:01Z';
         update payments set method = 'qris', ref = e'INV\\x1b[2J', made = made + interval '1 hour' where id = 2;
         update payments set method = 'gopay' where id = 3",
    )
    .await;
    let check = rig.cli(&["check"]).await.ok();
    let words = check.stdout.split_whitespace().collect::<Vec<_>>().join(" ");
    for text in [
        "1 pending disbursement R1 Rp 50.000 2026-03-04 09:00:01 WIB",
        "1 of 4 pending rows would be skipped; row 3",
        r"row 2 (qris INV\u{1b}[2J): the reference must be Singapay's numeric id",
    ] {
        assert!(words.contains(text) && !words.contains('\x1b'), "{text}: {words}");
    }
    rig.sql("update payments set method = 'gopay' where id > 1").await;
    rig.cli(&["check"]).await.failed(1, "FAIL  source \"payments\": 3 of 4 pending rows");
    for url in ["mysql://shop:hunter2@db/shop", "jdbc:mariadb://db/shop"] {
        rig.set("database.url", url);
        assert!(!rig.cli(&["check"]).await.failed(2, "only Postgres is served").says("hunter2"));
    }
}

/// Runs the SQL that the message gives after `run: `.
async fn do_as_it_says(rig: &Rig, failure: &Finished) {
    let (_, fix) = failure.stdout.lines().find_map(|line| line.split_once("run: ")).unwrap();
    rig.sql(fix.split("; and to write").next().unwrap()).await;
}

#[tokio::test]
async fn row_level_security_is_named_with_the_policy_that_mends_it() {
    let mut rig = with_payments(2).await;
    rig.sql(
        "create table attempts as select id as payment, ref as sent from payments;
         alter table payments enable row level security; alter table attempts enable row level security",
    )
    .await;
    rig.settings(
        &PAYMENTS.replace("\"ref\"", "\"(select sent from attempts where payment = id)\""),
    );
    let role = rig.use_role_with("all on payments, attempts, ledger").await;
    for (before, missing) in [
        ("", "on public.attempts for select"),
        (
            "create policy own on payments using (ref = current_user)",
            "on public.payments for select",
        ),
        ("drop policy own on payments", "on public.payments for update"),
    ] {
        rig.sql(before).await;
        let policy = format!("{missing} to {role} using (true)");
        assert!(rig.cli(&["run"]).await.failed(1, &policy).says("row-level security"));
        do_as_it_says(&rig, &rig.cli(&["check"]).await.failed(1, &policy)).await;
    }
    assert!(!rig.cli(&["check"]).await.ok().says("row-level"));

    let daemon = rig.daemon().await;
    rig.until_settled(2).await;
    assert_eq!(theirs(&rig).await, ["paid 1"; 2]);
    rig.sql("drop policy reconciler_select on payments").await;
    assert!(
        daemon.logged("source_failed").await["error"]
            .as_str()
            .unwrap()
            .contains("row-level security")
    );
}

#[tokio::test]
async fn a_missing_grant_is_named_for_the_object_that_lacks_it() {
    let mut rig = with_payments(1).await;
    rig.sql(
        r#"create schema pay; create table pay."Attempts" as select id as payment, ref as sent from payments;
           create table rates (rate int); insert into rates values (1)"#,
    )
    .await;
    rig.settings(
        &PAYMENTS
            .replace("\"ref\"", r#"'(select sent from pay."Attempts" where payment = id)'"#)
            .replace("values ($1::int)", "select $1::int from rates"),
    );
    let role = rig.use_role_with("select on payments").await;
    for grant in [
        "usage on schema pay",
        r#"select on pay."Attempts""#,
        "update (state, fee) on public.payments",
        "insert on public.ledger",
        "select on public.rates",
    ] {
        let fix = format!("run: grant {grant} to {role}\n");
        do_as_it_says(&rig, &rig.cli(&["check"]).await.failed(1, &fix)).await;
    }
    rig.once().await;
    assert_eq!(theirs(&rig).await, ["paid 1"]);
}

#[tokio::test]
async fn each_printed_fix_works_as_it_stands() {
    let mut rig = with_payments(1).await;
    rig.sql(
        "create schema pay; alter table payments set schema pay; create table payments (id int);
         alter table ledger add primary key (payment);
         create function pay.rate(int) returns int language sql as 'select 1';
         revoke execute on function pay.rate from public;
         create table shipments (payment int, ready bool); insert into shipments values (1);
         alter table shipments enable row level security;
         create policy reconciler_select on shipments for select to pg_monitor using (true)",
    )
    .await;
    let upsert = "values ($1::int) on conflict (payment) do update set payment = pay.rate(1)";
    let settings = PAYMENTS.replace("table = \"payments", "table = \"pay.payments");
    let ship = "write.failed = { status = 'failed', then = 'update shipments set ready = true where payment = $1::int' }";
    rig.settings(
        &settings
            .replace("values ($1::int)", upsert)
            .replace("write.failed.status = \"failed\"", ship),
    );
    rig.use_role_with("select, update on shipments").await;
    let mut fixes = Vec::new();
    loop {
        let check = rig.cli(&["check"]).await;
        if check.code == Some(0) {
            break;
        }
        assert!(!fixes.contains(&check.stdout), "{}", check.stdout);
        do_as_it_says(&rig, &check).await;
        fixes.push(check.stdout);
    }
    assert!(fixes.concat().contains("on public.shipments for update"), "{fixes:?}");
    rig.once().await;
    assert_eq!(rig.line("select state from pay.payments").await, "paid");
}

#[tokio::test]
async fn a_policy_that_only_filters_rows_does_not_stop_the_daemon() {
    let mut rig = with_payments(1).await;
    rig.sql(
        "alter table payments enable row level security;
         create policy cards on payments using (method = 'card')",
    )
    .await;
    rig.use_role_with("all on payments, ledger").await;
    assert!(rig.cli(&["check"]).await.ok().says("shows this role no row"));
    rig.sql("update payments set method = 'card'").await;
    rig.once().await;
    assert_eq!(theirs(&rig).await, ["paid 1"]);
}

#[tokio::test]
async fn a_dry_run_alone_keeps_running_and_takes_a_json_literal_for_json() {
    let mut rig = with_payments(0).await;
    rig.sql("alter table payments add note jsonb").await;
    rig.settings(&PAYMENTS.replace("fee = \"fee\"", r#"note = "'[1, 2]'""#));
    rig.set("source.0.dry_run", "true");
    let daemon = rig.daemon().await;
    rig.sql("insert into payments (id, ref) values (1, 'R1')").await;
    let write = daemon.logged("dry_run_write").await.to_string();
    assert!(write.contains("note = '[1, 2]'"), "{write}");
    daemon.stop().await;
}

#[tokio::test]
async fn a_dry_run_shows_a_write_once_its_status_has_been_given_a_word() {
    let mut rig = with_payments(1).await;
    rig.everything_is("cancelled").await;
    rig.set("source.0.dry_run", "true");
    rig.once().await;
    assert_eq!(rig.states().await, ["R1 cancelled unmapped_status"]);
    rig.set("source.0.write.cancelled.status", "void");
    assert_eq!(rig.once().await.events("dry_run_write").len(), 1);
    assert_eq!(
        (rig.states().await, theirs(&rig).await),
        (vec!["R1 cancelled".into()], vec!["open 0".into()])
    );
    assert!(rig.cli(&["show", "R1"]).await.ok().says("state = 'void'"));
}
