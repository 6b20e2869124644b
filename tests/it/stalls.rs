//! Work that has stopped is reported, whatever stopped it, and work that is only waiting is not.

use std::time::Duration;

use tokio::time::sleep;

use crate::{
    callback::App,
    sources::{PAYMENTS, theirs},
    support::{monitor::Monitor, relay::Relay, shop::*, *},
};

struct Watched {
    monitor: Monitor,
    daemon: Process,
}

impl Watched {
    async fn start(rig: &mut Rig) -> Self {
        let monitor = Monitor::of(rig);
        Self { monitor, daemon: rig.daemon().await }
    }

    async fn until_stalled(&self, work: &str, wants_restart: bool) {
        let line = self.daemon.logged("stalled").await;
        assert!(line["work"].as_str().unwrap().contains(work), "{line}");
        assert!(self.monitor.get("readyz").await.starts_with("503"), "{work}");
        assert_eq!(self.monitor.metric("stalled").await, 1.0);
        // Long enough for a false recovery to show.
        sleep(Duration::from_secs(7)).await;
        let health = self.monitor.get("healthz").await;
        assert_eq!(health.starts_with("503 stalled"), wants_restart, "{work}: {health}");
        assert_eq!(self.daemon.events("stall_ended"), [] as [Value; 0], "{work}");
    }

    async fn until_recovered(&self) {
        self.daemon.logged("stall_ended").await;
        self.monitor.until("readyz", "200").await;
        assert_eq!(self.monitor.get("healthz").await, "200 ok");
        assert_eq!(self.monitor.metric("stalled").await, 0.0);
        assert_eq!(self.daemon.events("stalled").len(), 1);
    }

    async fn stays_well(&self, case: &str) {
        sleep(Duration::from_secs(80)).await;
        assert_eq!(self.daemon.events("stalled"), [] as [Value; 0], "{case}");
        assert_eq!(self.monitor.get("readyz").await, "200 ready", "{case}");
    }
}

async fn answers_are_refused(mut rig: Rig) {
    rig.default_pace();
    rig.refuse("update on reconciler.transactions", "new.attempts > old.attempts", "P0001").await;
    rig.track_paid("card", "C", 1).await;
    let watched = Watched::start(&mut rig).await;
    watched.until_stalled("checks", true).await;
    rig.stop_refusing().await;
    watched.until_recovered().await;
    assert_eq!(rig.states().await, ["C1 success"]);
}

async fn the_budget_is_locked(mut rig: Rig) {
    let watched = Watched::start(&mut rig).await;
    let lock = rig.holding("select from reconciler.budget for update").await;
    rig.track_paid("card", "C", 1).await;
    watched.until_stalled("checks", true).await;
    drop(lock);
    watched.until_recovered().await;
    assert_eq!(rig.states().await, ["C1 success"]);
}

/// Other work goes on meanwhile, and must not hide it.
async fn invoices_stop(rig: Rig, statements: &str, work: &str) {
    let mut shop = Shop::on(rig).await;
    shop.refuse(statements, "true", "P0001").await;
    shop.track(&[("card", "OPEN", json!(["pending"]))]).await;
    shop.order(1, VA, "7001", "-1m", "1d", "MENUNGGU").await;
    shop.pay(VA, "7001", "0s").await;
    let watched = Watched::start(&mut shop).await;
    watched.until_stalled(work, true).await;
    shop.stop_refusing().await;
    watched.until_recovered().await;
    shop.until("word = 'SUKSES' from orders").await;
}

/// Its own next check is far off, but its list is read at every interval.
async fn an_older_invoices_list_stops(rig: Rig) {
    let mut shop = Shop::on(rig).await;
    shop.order(1, VA, "7001", "-5h", "1d", "MENUNGGU").await;
    shop.once().await;
    shop.until("next_check_at > now() + interval '5 minutes' from reconciler.transactions").await;
    shop.refuse("insert on reconciler.payments", "true", "P0001").await;
    shop.pay(VA, "7001", "0s").await;
    Watched::start(&mut shop).await.until_stalled("lists", true).await;
}

async fn events_are_no_longer_queued(mut rig: Rig) {
    App::start(&mut rig, 200).await;
    let watched = Watched::start(&mut rig).await;
    rig.sql("update reconciler.fleet set callbacks = false").await;
    watched.until_stalled("callbacks", true).await;
}

async fn callbacks_cannot_be_recorded(mut rig: Rig) {
    App::start(&mut rig, 200).await;
    rig.refuse("delete on reconciler.deliveries", "true", "P0001").await;
    rig.track_paid("card", "C", 1).await;
    let watched = Watched::start(&mut rig).await;
    watched.until_stalled("callbacks", true).await;
    rig.stop_refusing().await;
    watched.until_recovered().await;
}

/// A new process would refuse to start on it.
async fn a_source_loses_a_column(mut rig: Rig) {
    rig.sql(
        "create table payments (id int primary key, state text default 'open',
             method text default 'card', ref text, total int default 50000, fee numeric, made date);
         create table ledger (payment int)",
    )
    .await;
    rig.settings(PAYMENTS);
    rig.everything_is("success").await;
    let watched = Watched::start(&mut rig).await;
    rig.sql(
        "insert into payments (id, ref) values (1, 'R1'); alter table payments rename ref to r",
    )
    .await;
    watched.until_stalled("payments", false).await;
    assert!(watched.daemon.logged("source_failed").await.to_string().contains("read.reference"));
    rig.sql("alter table payments rename r to ref").await;
    watched.until_recovered().await;
    rig.until_settled(1).await;
    assert_eq!(theirs(&rig).await, ["paid 1"]);
}

async fn the_network_is_cut(mut rig: Rig) {
    let relay = Relay::before(&mut rig).await;
    let watched = Watched::start(&mut rig).await;
    relay.cut();
    rig.track_paid("card", "C", 1).await;
    watched.until_stalled("checks", false).await;
    assert_eq!(watched.daemon.events("database_restored"), [] as [Value; 0]);
    relay.mend();
    watched.until_recovered().await;
    assert_eq!(rig.states().await, ["C1 success"]);
    assert_eq!(watched.daemon.events("database_unavailable").len(), 1);
}

async fn a_pause_explains_it(mut rig: Rig, fault: Value, cause: &str) {
    rig.scenario(json!({"faults": [fault]})).await;
    rig.track_paid("card", "C", 5).await;
    let watched = Watched::start(&mut rig).await;
    watched.stays_well(cause).await;
    assert_eq!(watched.monitor.metric(&format!("paused{{cause=\"{cause}\"}}")).await, 1.0);
}

async fn the_budget_is_spent(mut rig: Rig) {
    rig.set("singapay.rate_limit", "20/h");
    rig.track_paid("card", "C", 5).await;
    Watched::start(&mut rig).await.stays_well("a slow rate").await;
}

async fn a_dead_replicas_lease_is_long(mut rig: Rig) {
    rig.set("polling.interval", "3m");
    rig.track(&[("card", "C", json!([{"delay_ms": 60_000}]))]).await;
    let dying = rig.daemon().await;
    rig.until_requests("inquiry", 1).await;
    drop(dying);
    Watched::start(&mut rig).await.stays_well("a lease").await;
}

async fn another_replica_does_the_work(rig: Rig) {
    let mut shop = Shop::on(rig).await;
    shop.order(1, VA, "7001", "-1m", "1d", "MENUNGGU").await;
    let (one, other) = (Watched::start(&mut shop).await, Watched::start(&mut shop).await);
    tokio::join!(one.stays_well("one replica"), other.stays_well("the other"));
}

/// Each takes over a minute, so they wait together.
#[tokio::test]
async fn a_stall_is_reported_whatever_its_cause() {
    let rig = Rig::with_own_postgres().await;
    let new = async || rig.sibling().await;
    let (refused, unauthorized) = (
        json!({"call": "token", "reply": {"http": 401}}),
        json!({"call": "inquiry", "reply": {"http": 401}}),
    );
    tokio::join!(
        async { answers_are_refused(new().await).await },
        async { the_budget_is_locked(new().await).await },
        async { invoices_stop(new().await, "insert on reconciler.payments", "lists").await },
        async { invoices_stop(new().await, "update on reconciler.payments", "matching").await },
        async { an_older_invoices_list_stops(new().await).await },
        async { events_are_no_longer_queued(new().await).await },
        async { callbacks_cannot_be_recorded(new().await).await },
        async { a_source_loses_a_column(new().await).await },
        async { the_network_is_cut(new().await).await },
        async { a_pause_explains_it(new().await, refused, "credentials_refused").await },
        async { a_pause_explains_it(new().await, unauthorized, "token_refused").await },
        async { the_budget_is_spent(new().await).await },
        async { a_dead_replicas_lease_is_long(new().await).await },
        async { another_replica_does_the_work(new().await).await },
    );
}
