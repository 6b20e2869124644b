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
            let (began, simulated) = (Instant::now(), cpu(&shop.simulator));
            let audit =
                Process::start(&mut shop.command(&["audit", "--date", &day.date(), "--json"]));
            let mut memory = 0.0;
            while let Some(peak) = peak_memory_of(&audit) {
                memory = peak;
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
            let (took, report) = (began.elapsed().as_secs_f64(), audit.finish().await.ok().json());
            println!(
                "{count} orders, {run} run: {} requests, {took:.1} s of which the simulator \
                 took {:.1}, {memory:.1} MB",
                report["requests"],
                cpu(&shop.simulator) - simulated
            );
        }
        println!("{} of those requests were pages", shop.requests("list").await.len());
    }
}
