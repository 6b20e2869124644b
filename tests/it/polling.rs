//! When rows are asked about, and who else may write them meanwhile.

use nix::sys::signal::Signal;

use crate::support::*;

#[tokio::test]
async fn requests_about_one_transaction_keep_the_interval_through_restarts() {
    let rig = Rig::new().await;
    rig.track(&[
        ("card", "QUICK", json!(["pending", "pending", "success"])),
        ("card", "SLOW", json!([{"status": "pending", "delay_ms": 1500}, "success"])),
        ("card", "TOKEN", json!([{"http": 401}, "success"])),
    ])
    .await;
    let first = rig.daemon().await;
    rig.until_requests("inquiry", 3).await;
    first.stop().await;
    let _second = rig.daemon().await;
    rig.until_settled(3).await;
    assert!(rig.closest_pair().await >= 5 * SECOND);
}

#[tokio::test]
async fn the_first_check_waits_for_its_kinds_setting() {
    let mut rig = Rig::new().await;
    rig.set("polling.card.first_check", "1h");
    rig.track_paid("card", "BEFORE", 1).await;
    rig.once_after("1 minute").await;
    rig.track_paid("card", "AFTER", 1).await;
    rig.track_paid("va", "VA", 1).await;
    rig.once().await;
    assert_eq!(rig.states().await, ["AFTER1 pending", "BEFORE1 pending", "VA1 success"]);
    assert_eq!(rig.line("select distinct next_check_at - created_at from reconciler.transactions where kind = 'card'").await, "01:00:00");
}

#[tokio::test]
async fn a_status_that_the_app_sets_meanwhile_stays() {
    let rig = Rig::new().await;
    let slowly = |status| json!([{"status": status, "delay_ms": 3000}]);
    let daemon = rig.daemon().await;
    rig.track(&[
        ("card", "AGREES", slowly("success")),
        ("card", "CLASH", slowly("success")),
        ("card", "LAGS", slowly("pending")),
        ("card", "UNPAID", slowly("failed")),
    ])
    .await;
    rig.until_requests("inquiry", 4).await;
    rig.sql("update reconciler.transactions set status = case when reference in ('AGREES', 'LAGS') then 'success' else 'cancelled' end").await;
    rig.until("bool_and(attempts = 1) from reconciler.transactions").await;

    let events = [
        "AGREES success app",
        "CLASH cancelled app",
        "CLASH cancelled conflict reconciler",
        "LAGS success app",
        "UNPAID cancelled app",
    ];
    assert_eq!(rig.events().await, events);
    assert_eq!(rig.line("select count(next_check_at) from reconciler.transactions").await, "0");
    assert_eq!(daemon.stop().await.events("needs_review").len(), 1);

    rig.sql("update reconciler.transactions set status = 'success' where reference = 'CLASH'")
        .await;
    assert_eq!(rig.states().await[1], "CLASH success");
}

#[tokio::test]
async fn an_app_that_overwrites_a_confirmed_success_is_flagged() {
    let rig = Rig::new().await;
    rig.track_paid("card", "C", 1).await;
    rig.once().await;
    rig.sql("update reconciler.transactions set status = 'expired'").await;
    rig.once_after("10s").await;
    assert_eq!(rig.states().await, ["C1 expired conflict"]);
}

#[tokio::test]
async fn an_orm_that_writes_back_stale_columns_still_gets_its_event() {
    let rig = Rig::new().await;
    rig.track(&[("card", "C", json!(["pending"]))]).await;
    rig.once().await;
    rig.sql("update reconciler.transactions set status = 'success', revision = 0").await;
    assert_eq!(rig.events().await, ["C success app"]);
}

#[tokio::test]
async fn a_row_is_found_when_its_notification_is_lost() {
    let rig = Rig::new().await;
    rig.sql("alter table reconciler.transactions disable trigger after_insert").await;
    let daemon = rig.daemon().await;
    rig.track_paid("card", "C", 1).await;
    assert_eq!(daemon.logged("settled").await["reference"], "C1");
}

#[tokio::test]
async fn a_row_that_the_app_holds_locked_stops_no_other() {
    let rig = Rig::new().await;
    rig.track_paid("card", "C", 3).await;
    let lock =
        rig.holding("select from reconciler.transactions where reference = 'C1' for update").await;
    let _daemon = rig.daemon().await;
    rig.until_settled(2).await;
    drop(lock);
    rig.until_settled(3).await;
}

#[tokio::test]
async fn a_stop_stores_the_answers_in_flight() {
    let rig = Rig::new().await;
    for (signal, reference) in [(Signal::SIGTERM, "A"), (Signal::SIGINT, "B")] {
        let asked = rig.requests("inquiry").await.len();
        rig.track(&[("card", reference, json!([{"status": "success", "delay_ms": 2000}]))]).await;
        let daemon = rig.daemon().await;
        rig.until_requests("inquiry", asked + 1).await;
        daemon.signal(signal);
        assert_eq!(daemon.finish().await.ok().events("stopped")[0]["settled"], 1);
    }
    assert_eq!(rig.states().await, ["A success", "B success"]);
}

#[tokio::test]
async fn an_event_notifies_and_a_duplicate_is_refused() {
    let rig = Rig::new().await;
    let mut listener = sqlx::postgres::PgListener::connect(&rig.url).await.unwrap();
    listener.listen("reconciler_events").await.unwrap();
    rig.track_paid("card", "C", 1).await;
    rig.once().await;
    assert_eq!(
        tokio::time::timeout(PATIENCE, listener.recv()).await.unwrap().unwrap().channel(),
        "reconciler_events"
    );

    for (values, code) in [
        ("'card', 'C1', 1, now()", "23505"),
        ("'cheque', 'X', 1, now()", "23514"),
        ("'card', 'X', 'NaN', now()", "23514"),
        ("'card', 'X', 1, '-infinity'", "23514"),
    ] {
        let insert = format!(
            "insert into reconciler.transactions (kind, reference, amount, created_at) values ({values})"
        );
        let error =
            sqlx::raw_sql(sqlx::AssertSqlSafe(insert)).execute(&rig.pool).await.unwrap_err();
        assert_eq!(error.as_database_error().unwrap().code().unwrap(), code, "{values}");
    }
}

#[tokio::test]
async fn young_rows_go_first_and_the_oldest_due_keep_their_share() {
    let mut rig = Rig::new().await;
    rig.set("singapay.rate_limit", "20/s");
    rig.track_paid("card", "OLD", 5000).await;
    rig.pass_time("3 days").await;
    rig.track_paid("card", "HOUR", 200).await;
    rig.pass_time("1 hour").await;
    rig.track_paid("card", "NEW", 12).await;
    let _daemon = rig.daemon().await;

    let asked = rig.until_requests("inquiry", 100).await;
    let count = |prefix, among: usize| {
        asked[..among].iter().filter(|seen| seen.reference.starts_with(prefix)).count()
    };
    assert_eq!(count("NEW", 100), 12);
    assert!(
        count("OLD", 100) >= 20 && count("HOUR", 100) >= 40,
        "{} old, {} of an hour",
        count("OLD", 100),
        count("HOUR", 100)
    );
}

#[tokio::test]
async fn after_a_long_stop_every_row_is_asked_about_before_it_is_flagged() {
    let rig = Rig::new().await;
    rig.track_paid("disbursement", "P", 50).await;
    rig.everything_is("pending").await;
    rig.once().await;
    rig.script(&[("disbursement", "P1", json!(["success"]))]).await;
    rig.once_after("40 days").await;
    let query = "select status, review_reason, attempts, count(*) from reconciler.transactions group by 1, 2, 3 order by 1";
    assert_eq!(rig.lines(query).await, ["pending overdue 2 49", "success 2 1"]);
}

#[tokio::test]
async fn a_row_with_no_account_waits_for_the_setting() {
    let mut rig = Rig::new().await;
    rig.set("singapay.account_id", "");
    rig.track_paid("card", "C", 1).await;
    rig.track_paid("va_number", "V", 1).await;
    rig.once().await;
    assert_eq!(rig.states().await, ["C1 pending invalid", "V1 pending invalid"]);
    rig.set("singapay.account_id", "MAIN");
    rig.once_after("10s").await;
    assert_eq!(rig.states().await, ["C1 success", "V1 pending"]);
}
