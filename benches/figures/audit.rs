//! What auditing a day costs.

use std::time::{Duration, Instant};

use crate::{
    cpu, lift_the_limit, peak_memory_of,
    support::{day::Day, shop::Shop, *},
};

pub async fn a_busy_day() {
    for count in [10_000, 100_000] {
        let (mut shop, mut day) = (Shop::on(Rig::with_own_postgres().await).await, Day::ago(3));
        lift_the_limit(&mut shop);
        day.ordinary(count);
        day.send(&shop).await;
        shop.sql("analyze orders").await;
        for run in ["first", "second"] {
            measure(&shop, &day, &format!("{count} orders, {run} run")).await;
        }
        println!("{} of those requests were pages", shop.requests("list").await.len());
    }
}

/// A million paid orders of the 80 days before a quiet day.
pub async fn the_look_for_changes() {
    let (mut shop, mut day) = (Shop::on(Rig::with_own_postgres().await).await, Day::ago(3));
    lift_the_limit(&mut shop);
    day.both("qris", 100.0, "SUKSES", "success");
    day.send(&shop).await;
    shop.sql(
        "insert into orders (id, word, number, name, made, ends)
         select -n, 'SUKSES', 'OLD' || n, 'INV' || n, at, at + interval '1 hour'
         from generate_series(1, 1000000) n, lateral (select now() - interval '5 days' - interval '6.9 seconds' * n) as made (at);
         analyze orders",
    )
    .await;
    measure(&shop, &day, "the first copy of a million").await;
    shop.sql("analyze").await;
    measure(&shop, &day, "none of them changed").await;
    shop.sql("update orders set word = 'GAGAL' where id < 0 and id % 1000 = 0").await;
    measure(&shop, &day, "1,000 of them changed").await;
}

async fn measure(shop: &Shop, day: &Day, what: &str) {
    let (began, simulated) = (Instant::now(), cpu(&shop.simulator));
    let audit = Process::start(&mut shop.command(&["audit", "--date", &day.date(), "--json"]));
    let mut memory = 0.0;
    while let Some(peak) = peak_memory_of(&audit) {
        memory = peak;
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    let (took, report) = (began.elapsed().as_secs_f64(), audit.finish().await.ok().json());
    println!(
        "{what}: {} requests, {took:.1} s of which the simulator took {:.1}, {memory:.1} MB",
        report["requests"],
        cpu(&shop.simulator) - simulated
    );
}
