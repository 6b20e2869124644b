//! A Postgres that is away, silent, read-only or full, or that no longer takes the password.

use std::{fs, time::Duration};

use tokio::time::sleep;

use crate::support::{monitor::Monitor, relay::Relay, shop::*, *};

/// How many times it has said that Postgres is unavailable, and restored.
fn lines(daemon: &Process) -> [usize; 2] {
    ["database_unavailable", "database_restored"].map(|event| daemon.events(event).len())
}

async fn end_connections(rig: &Rig) {
    rig.sql(
        "select pg_terminate_backend(pid) from pg_stat_activity
         where datname = current_database() and application_name = 'singapay-reconciler'",
    )
    .await;
}

#[tokio::test]
async fn an_outage_is_waited_out_and_answers_in_hand_are_kept() {
    let mut rig = Rig::with_own_postgres().await;
    rig.set("singapay.timeout", "60s");
    rig.track(&[("card", "C", json!([{"status": "success", "delay_ms": 3000}]))]).await;
    let running = rig.daemon().await;
    rig.until_requests("inquiry", 1).await;
    rig.server.crash();
    let starting = Process::start(&mut rig.command(&["run"]));
    starting.logged("database_unavailable").await;
    running.logged("database_unavailable").await;
    sleep(Duration::from_secs(3)).await;
    rig.server.recover();

    rig.until_settled(1).await;
    starting.logged("started").await;
    running.logged("database_restored").await;
    assert_eq!(rig.requests("inquiry").await.len(), 1);
    assert_eq!(running.stop().await.events("settled").len(), 1);
}

#[tokio::test]
async fn a_changed_password_is_named_and_its_file_is_read_again() {
    let mut rig = Rig::new().await;
    let (role, url) = rig.role("").await;
    let file = rig.folder.path().join("url");
    fs::write(&file, &url).unwrap();
    let monitor = Monitor::of(&mut rig);
    let mut run = rig.command(&["run"]);
    run.env_remove("RECONCILER_DATABASE__URL").env("RECONCILER_DATABASE__URL_FILE", &file);
    let daemon = Process::start(&mut run);
    daemon.logged("started").await;

    rig.sql(format!("alter role {role} password 'second'")).await;
    until("it says why it is not ready", async || {
        end_connections(&rig).await;
        monitor.get("readyz").await == "503 Postgres refuses the login"
    })
    .await;
    end_connections(&rig).await;
    rig.track_paid("card", "C", 1).await;
    assert!(daemon.stderr().contains("password authentication failed"));
    assert_eq!(monitor.metric("database_up").await, 0.0);
    assert_eq!(monitor.get("healthz").await, "200 ok");

    fs::write(&file, url.replace(":first@", ":second@")).unwrap();
    rig.until_settled(1).await;
    monitor.until("readyz", "200").await;
    let stopped = daemon.stop().await;
    assert_eq!(stopped.events("database_restored").len(), 1);
    assert!(!stopped.says("second"));
}

#[tokio::test]
async fn a_standby_is_one_outage_that_only_its_promotion_ends() {
    let mut rig = Rig::with_own_postgres().await;
    let monitor = Monitor::of(&mut rig);
    let daemon = rig.daemon().await;
    rig.sql("copy (select) to program 'cat > standby.signal'").await;
    rig.server.crash();
    rig.server.recover();
    rig.until("pg_is_in_recovery()").await;

    monitor.until("readyz", "503 Postgres is read-only").await;
    rig.cli(&["check"]).await.failed(1, "Postgres is a standby");
    rig.cli(&["run", "--once"]).await.failed(1, "point database.url at the primary");
    sleep(Duration::from_secs(3)).await;
    assert_eq!(lines(&daemon), [1, 0]);

    rig.sql("select pg_promote()").await;
    rig.track_paid("card", "C", 1).await;
    rig.until_settled(1).await;
    daemon.logged("database_restored").await;
    assert_eq!(lines(&daemon), [1, 1]);
}

/// Only new rows are refused, as on a disk that still has room inside its pages.
async fn a_full_disk_is_one_outage(mut rig: Rig) {
    let monitor = Monitor::of(&mut rig);
    let daemon = rig.daemon().await;
    rig.refuse("insert on reconciler.events", "true", "disk_full").await;
    rig.track_paid("card", "C", 1).await;
    monitor.until("readyz", "503 Postgres is out of disk").await;
    sleep(Duration::from_secs(25)).await;
    assert_eq!(lines(&daemon), [1, 0]);

    rig.stop_refusing().await;
    daemon.logged("database_restored").await;
    assert_eq!((lines(&daemon), rig.states().await), ([1, 1], vec!["C1 success".into()]));

    rig.refuse("insert on reconciler.skipped", "true", "disk_full").await;
    rig.cli(&["check"]).await.failed(1, "more disk space");
}

async fn one_run_ends_when_it_cannot_store(rig: Rig, code: &str, saying: &str) {
    rig.refuse("insert on reconciler.events", "true", code).await;
    rig.track_paid("card", "C", 1).await;
    rig.cli(&["run", "--once"]).await.failed(1, saying);
}

/// Waiting for all of the locks takes longer than the first is put off for.
async fn one_run_gets_past_numbers_that_are_locked(rig: Rig) {
    let shop = Shop::on(rig).await;
    for id in 1..=6 {
        shop.order(id, VA, &format!("700{id}"), "-1m", "1d", "MENUNGGU").await;
    }
    let _held = shop.holding("lock reconciler.merchant_orders").await;
    shop.track_paid("card", "C", 1).await;
    shop.cli(&["run", "--once"]).await.failed(1, "could not be stored");
    assert!(shop.states().await.contains(&"C1 success".into()));
}

async fn one_run_tries_each_locked_write_once(mut rig: Rig) {
    rig.sql(format!(
        "{TABLES}; insert into orders (id, kind, number) select n, 'card', n from generate_series(1, 8) n"
    ))
    .await;
    rig.settings(SETTINGS);
    rig.everything_is("success").await;
    rig.set("source.0.dry_run", "true");
    rig.once().await;
    rig.set("source.0.dry_run", "false");
    let _held = rig.holding("select from orders for update").await;
    rig.once().await;
    assert_eq!(rig.line("select distinct write_attempts from reconciler.transactions").await, "1");
}

async fn an_outage_ends_though_its_trial_write_is_refused(mut rig: Rig) {
    let monitor = Monitor::of(&mut rig);
    let daemon = rig.daemon().await;
    rig.refuse("insert on reconciler.events", "true", "read_only_sql_transaction").await;
    rig.sql("alter table reconciler.skipped add check (false)").await;
    rig.track_paid("card", "C", 1).await;
    daemon.logged("database_unavailable").await;
    rig.stop_refusing().await;
    daemon.logged("database_restored").await;
    assert_eq!((monitor.get("readyz").await.as_str(), lines(&daemon)), ("200 ready", [1, 1]));
}

async fn the_queue_recovers_from_silence_after_a_reply(mut rig: Rig) {
    let relay = Relay::before(&mut rig).await;
    let _daemon = rig.daemon().await;
    rig.track_paid("card", "A", 500).await;
    rig.until_settled(500).await;
    relay.cut_the_queue_after_a_reply();
    rig.track_paid("card", "B", 500).await;
    until("a connection is silent", async || relay.silent_connections() > 0).await;
    rig.until_settled(1000).await;
}

async fn every_silent_connection_is_given_up(mut rig: Rig) {
    let relay = Relay::before(&mut rig).await;
    let _daemon = rig.daemon().await;
    rig.until(
        "count(*) = 1 from pg_stat_activity
         where datname = current_database() and query like 'LISTEN%'",
    )
    .await;
    relay.cut();
    relay.mend();
    rig.track_paid("card", "C", 1).await;
    rig.until_settled(1).await;
    // An idle connection is dropped when its pool is next used.
    until("all are closed", async || relay.silent_connections() == 0).await;
}

async fn a_command_does_not_wait_for_ever(mut rig: Rig, command: &str, at: &'static str) {
    rig.sql("drop schema reconciler cascade").await;
    Relay::before(&mut rig).await.swallow(at);
    rig.cli(&[command]).await.failed(1, "did not answer in time");
}

/// Each mostly waits, so they wait together.
#[tokio::test]
async fn no_wait_is_endless() {
    let rig = Rig::with_own_postgres().await;
    tokio::join!(
        async { a_full_disk_is_one_outage(rig.sibling().await).await },
        async { one_run_ends_when_it_cannot_store(rig.sibling().await, "disk_full", "disk").await },
        async {
            one_run_ends_when_it_cannot_store(rig.sibling().await, "P0001", "be stored").await
        },
        async { one_run_gets_past_numbers_that_are_locked(rig.sibling().await).await },
        async { one_run_tries_each_locked_write_once(rig.sibling().await).await },
        async { an_outage_ends_though_its_trial_write_is_refused(rig.sibling().await).await },
        async { the_queue_recovers_from_silence_after_a_reply(rig.sibling().await).await },
        async { every_silent_connection_is_given_up(rig.sibling().await).await },
        async {
            a_command_does_not_wait_for_ever(rig.sibling().await, "status", "pg_tables").await
        },
        async { a_command_does_not_wait_for_ever(rig.sibling().await, "check", "pg_tables").await },
        async {
            a_command_does_not_wait_for_ever(rig.sibling().await, "migrate", "advisory").await
        },
    );
}
