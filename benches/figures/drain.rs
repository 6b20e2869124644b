//! How fast a backlog goes, and in how much memory.

use std::{process::Command, time::Duration};

use crate::{
    lift_the_limit, peak_memory, percentile,
    support::{shop::Shop, *},
};

const ROWS: usize = 20_000;

pub async fn against_the_peer() {
    let names = ["our own table", "a source", "a source with batch_writes", "Graphile Worker"];
    let mut runs = names.map(|name| (name, Vec::new()));
    for _ in 0..3 {
        let each = [reconciler().await, source(false).await, source(true).await, peer().await];
        for ((name, all), run) in runs.iter_mut().zip(each) {
            println!("{name}: {:.0} rows/s in {:.1} MB", run.0, run.1);
            all.push(run);
        }
    }
    let medians = runs.map(|(name, all)| {
        let (rates, memories): (Vec<_>, Vec<_>) = all.into_iter().unzip();
        (name, percentile(rates, 0.5), percentile(memories, 1.0))
    });
    for (name, rate, memory) in medians {
        println!(
            "median of {name}: {rate:.0} rows/s, {:.1} times the peer, in {memory:.1} MB at most",
            rate / medians[3].1
        );
    }
}

async fn source(batch_writes: bool) -> (f64, f64) {
    let mut shop = Shop::on(Rig::with_own_postgres().await).await;
    lift_the_limit(&mut shop);
    shop.set("source.0.batch_writes", &batch_writes.to_string());
    shop.everything_is("success").await;
    shop.sql(format!(
        "alter table ledger add id bigserial primary key, add at timestamptz default clock_timestamp();
         insert into orders (id, kind, number)
         select n, 'disbursement', 'P' || n from generate_series(1, {ROWS}) n"
    ))
    .await;
    let figures = measure(&shop, &mut shop.command(&["run"]), "ledger").await;
    assert_eq!(
        shop.line("select count(distinct order_id) = count(*), count(*) from ledger").await,
        format!("t {ROWS}")
    );
    figures
}

async fn reconciler() -> (f64, f64) {
    let mut rig = Rig::with_own_postgres().await;
    lift_the_limit(&mut rig);
    rig.once().await;
    rig.track_paid("disbursement", "P", ROWS).await;
    measure(&rig, &mut rig.command(&["run"]), "reconciler.events").await
}

async fn peer() -> (f64, f64) {
    let rig = Rig::with_own_postgres().await;
    let worker = |command| {
        let mut node = Command::new("node");
        node.args([
            concat!(env!("CARGO_MANIFEST_DIR"), "/benches/peer/worker.mjs"),
            command,
            &rig.url,
            &rig.gateway,
        ]);
        node
    };
    Process::start(&mut worker("migrate")).finish().await.ok();
    rig.everything_is("success").await;
    rig.sql(format!(
        "create table payouts (id bigint primary key, reference text unique, amount numeric,
         status text, fee numeric);
         create table payout_events (id bigserial primary key, payout bigint,
         at timestamptz default clock_timestamp(), evidence jsonb);
         insert into payouts select n, 'P' || n, 50000, 'pending' from generate_series(1, {ROWS}) n;
         select count(graphile_worker.add_job('check', row_to_json(payouts))) from payouts"
    ))
    .await;
    measure(&rig, &mut worker("run"), "payout_events").await
}

/// Rows a second from the first inquiry to the last line in `events`, and peak memory.
async fn measure(rig: &Rig, worker: &mut Command, events: &str) -> (f64, f64) {
    assert_eq!(
        rig.line("select current_setting('fsync'), current_setting('synchronous_commit')").await,
        "on on"
    );
    rig.sql("analyze").await;
    rig.sql("checkpoint").await;
    let worker = Process::start(worker);
    // In steps, because each wait has a limit.
    for quarter in 1..=4 {
        rig.until(&format!("max(id) >= {} from {events}", ROWS * quarter / 4)).await;
    }
    rig.until(&format!("count(*) = {ROWS} from {events}")).await;
    let ended: f64 = rig
        .line(&format!("select extract(epoch from max(at)) from {events}"))
        .await
        .parse()
        .unwrap();
    let began = rig.requests("inquiry").await[0].at as f64 / 1e6;
    (ROWS as f64 / (ended - began), peak_memory(&worker))
}

pub async fn a_million_pending() {
    let mut rig = Rig::with_own_postgres().await;
    lift_the_limit(&mut rig);
    rig.set("http.listen", "127.0.0.1:0");
    rig.once().await;
    rig.track_paid("disbursement", "P", 1_000_000).await;
    let daemon = rig.daemon().await;
    tokio::time::sleep(Duration::from_secs(20)).await;
    let settled = rig.line("select count(*) from reconciler.events").await;
    println!("1,000,000 due: {settled} settled in 20 s, in {:.1} MB", peak_memory(&daemon));
}
