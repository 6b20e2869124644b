//! What an idle daemon costs, and how soon it wakes.

use std::time::{Duration, Instant};

use tokio::time::sleep;

use crate::{
    cpu, peak_memory, percentile,
    support::{day::Day, shop::Shop, *},
};

pub async fn measure() {
    let mut rig = Shop::on(Rig::with_own_postgres().await).await;
    rig.set("audit.daily_at", "00:00");
    let mut yesterday = Day::ago(1);
    yesterday.ordinary(1000);
    yesterday.send(&rig).await;
    rig.set("http.listen", "127.0.0.1:0");
    // Nothing listens there. It is HTTPS so that the CA certificates are in memory, as in
    // production.
    rig.set("callback.url", &format!("https://127.0.0.1:{}/", throwaway::free_port().unwrap()));
    rig.set("callback.secret", "whsec_YSB0ZXN0IGtleSwgYW5kIG5vIG90aGVy");
    rig.set("singapay.rate_limit", "100/s");
    rig.set("polling.ewallet_payout.first_check", "1h");
    rig.sql(
        "insert into orders (id, kind, number)
         select n, 'ewallet_payout', 'LATER' || n from generate_series(1, 1000) n",
    )
    .await;
    rig.track_paid("card", "FIRST", 1).await;
    let daemon = rig.daemon().await;
    rig.until_settled(1).await;
    daemon.logged("audit_finished").await;
    let asked_before = rig.requests("inquiry").await.len();

    let (began, before) = (Instant::now(), cpu(&daemon));
    sleep(Duration::from_secs(62)).await;
    let share = (cpu(&daemon) - before) / began.elapsed().as_secs_f64();
    println!(
        "with 1,000 rows not yet due: {:.3}% of a core, {:.1} MB",
        share * 100.0,
        peak_memory(&daemon)
    );

    let mut inserted = Vec::new();
    for index in 0..100 {
        let insert = format!(
            "insert into reconciler.transactions (kind, reference) values ('card', '{index}')
             returning extract(epoch from now())"
        );
        inserted.push(rig.line(&insert).await.parse::<f64>().unwrap());
        sleep(Duration::from_millis(130)).await;
    }
    let asked = rig.until_requests("inquiry", asked_before + 100).await;
    let delays: Vec<_> = asked[asked_before..]
        .iter()
        .zip(inserted)
        .map(|(seen, inserted)| seen.at as f64 / 1e3 - inserted * 1e3)
        .collect();
    println!(
        "from insert to request, 100 rows: median {:.1} ms, slowest {:.1} ms",
        percentile(delays.clone(), 0.5),
        percentile(delays, 1.0)
    );
}
