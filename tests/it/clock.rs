//! A database whose clock is set back. Every stored time is then in the future.

use crate::support::{shop::*, *};

/// Singapay's times are left alone.
async fn set_back_an_hour(rig: &Rig) {
    let shifts = rig
        .lines(
            "select format('update reconciler.%I set %s', table_name,
                 string_agg(format('%1$I = %1$I + interval ''1 hour''', column_name), ', '))
             from information_schema.columns join information_schema.tables
                 using (table_schema, table_name)
             where table_schema = 'reconciler' and table_type = 'BASE TABLE'
                 and data_type = 'timestamp with time zone' and is_generated = 'NEVER'
                 and column_name not in ('created_at', 'expires_at', 'made_at', 'listed_at')
             group by table_name order by table_name <> 'transactions'",
        )
        .await;
    rig.sql(format!("set local session_replication_role = replica; {}", shifts.join("; "))).await;
}

#[tokio::test]
async fn checks_go_on_with_one_warning_and_are_never_closer_together() {
    let rig = Rig::new().await;
    rig.track(&[("card", "WAITING", json!(["pending", "success"]))]).await;
    let daemon = rig.daemon().await;
    rig.until("attempts = 1 from reconciler.transactions").await;
    set_back_an_hour(&rig).await;
    rig.track_paid("card", "NEW", 1).await;

    rig.until_settled(2).await;
    assert!(rig.closest_pair().await >= 5 * SECOND);
    let warnings = daemon.stop().await.events("clock_stepped_back");
    assert!(
        matches!(&warnings[..], [only] if only["seconds"].as_u64() > Some(3500)),
        "{warnings:?}"
    );
}

#[tokio::test]
async fn after_a_restart_sources_lists_and_pauses_go_on_too() {
    let shop = Shop::open().await;
    shop.order(1, VA, "7001", "-1m", "1d", "MENUNGGU").await;
    shop.once().await;
    shop.track_paid("card", "PAUSED", 1).await;
    shop.scenario(json!({"faults": [{"call": "inquiry", "times": 1, "reply": {"http": 429}}]}))
        .await;
    assert_eq!(shop.cli(&["run", "--once"]).await.events("paused").len(), 1);

    set_back_an_hour(&shop).await;
    shop.order(2, VA, "7002", "-1m", "1d", "MENUNGGU").await;
    for number in ["7001", "7002"] {
        shop.pay(VA, number, "0s").await;
    }
    let daemon = shop.daemon().await;
    shop.until_settled(3).await;
    assert_eq!(shop.words().await, ["SUKSES booked 1"; 2]);
    assert_eq!(daemon.stop().await.events("clock_stepped_back").len(), 1);
}

#[tokio::test]
async fn a_list_does_not_count_as_read_up_to_a_time_that_has_not_come() {
    let shop = Shop::open().await;
    shop.order(1, VA, "7001", "-1m", "10m", "MENUNGGU").await;
    shop.once().await;
    set_back_an_hour(&shop).await;
    shop.once().await;
    assert_eq!(shop.line("select bool_and(read_to <= now()) from reconciler.spans").await, "t");
}

#[tokio::test]
async fn a_clock_that_differs_from_singapays_is_warned_of() {
    let mut rig = Rig::new().await;
    rig.set("singapay.token_version", "1.0");
    rig.scenario(json!({"gateway": {"clock_offset_hours": -1}})).await;
    rig.track_paid("card", "C", 3).await;
    assert_eq!(rig.once().await.events("clock_skewed").len(), 1);
    assert!(rig.cli(&["check"]).await.ok().says("warn  clock: the database's is"));
}

#[tokio::test]
async fn a_second_step_and_a_row_that_commits_after_one_are_followed() {
    let rig = Rig::new().await;
    rig.everything_is("success").await;
    let daemon = rig.daemon().await;
    for steps in 1..=2 {
        set_back_an_hour(&rig).await;
        until("it is noticed", async || daemon.events("clock_stepped_back").len() == steps).await;
    }
    rig.sql(
        "insert into reconciler.transactions (kind, reference, amount, known_at, next_check_at)
         values ('card', 'LATE', 50000, now() + interval '1 hour', now() + interval '1 hour')",
    )
    .await;
    rig.until_settled(1).await;
}
