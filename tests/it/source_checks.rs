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
