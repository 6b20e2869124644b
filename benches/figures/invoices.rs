//! What VA numbers cost when many are open, and when one has a long history.

use std::time::{Duration, Instant};

use chrono::TimeDelta;
use tokio::time::sleep;

use crate::{
    peak_memory, percentile,
    support::{shop::*, *},
};

const OPEN: usize = 10_000;
const HISTORY: i32 = 50_000;

/// Pays the order, and returns the seconds until its row says so.
async fn pay(shop: &Shop, id: usize, number: &str) -> f64 {
    let began = Instant::now();
    shop.pay(VA, number, "0s").await;
    while shop.line(&format!("select word from orders where id = {id}")).await != "SUKSES" {
        assert!(began.elapsed() < PATIENCE * 4, "order {id} was not settled");
        sleep(Duration::from_millis(20)).await;
    }
    began.elapsed().as_secs_f64()
}

pub async fn many_open() {
    let shop = Shop::on(Rig::with_own_postgres().await).await;
    shop.strangers(VA, 5000, "-1d", "-1m").await;
    shop.sql(format!(
        "insert into orders (id, number, made, ends)
         select n, 'N' || n, now() - random() * interval '20 hours', now() + interval '4 hours'
         from generate_series(1, {OPEN}) n"
    ))
    .await;
    let daemon = shop.daemon().await;
    shop.until(&format!("count(last_checked_at) = {OPEN} from reconciler.transactions")).await;
    shop.until("count(unread_from) = 0 from reconciler.numbers").await;
    sleep(Duration::from_secs(10)).await;

    let before = shop.requests("list").await.len();
    sleep(Duration::from_secs(60)).await;
    let quiet = shop.requests("list").await.split_off(before);
    let rounds = quiet.chunk_by(|one, next| next.at - one.at < 4 * SECOND);
    let most = rounds.map(<[Seen]>::len).max().unwrap();
    let mut delays = Vec::new();
    for id in 1..=5 {
        delays.push(pay(&shop, id, &format!("N{id}")).await);
    }
    println!(
        "{OPEN} open: at most {most} requests in a quiet round; a payment is stored within {:.1} s; {:.0} MB",
        percentile(delays, 1.0),
        peak_memory(&daemon)
    );
}

/// The webhook marked each order paid before the daemon's first start.
pub async fn a_long_history() {
    for (windows, ends) in
        [("apart", "'5 minutes'"), ("overlapping", "'1 day'"), ("endless", "null")]
    {
        let shop = Shop::on(Rig::with_own_postgres().await).await;
        let (step, first) =
            (TimeDelta::minutes(10), moment("-10m") - TimeDelta::minutes(10) * HISTORY);
        shop.sql(format!(
            "insert into orders (id, word, number, name, made, ends)
             select 1000 + n, 'SUKSES', 'V', 'INV-' || 1000 + n, made, made + {ends}::interval
             from generate_series(1, {HISTORY}) n, lateral (select timestamptz '{first}' + n * interval '10 minutes') as at (made);
             analyze"
        ))
        .await;
        let history =
            (1..=HISTORY).map(|n| shop.payment(VA, "V", first + step * n + TimeDelta::minutes(1)));
        shop.scenario(json!({"payments": Vec::from_iter(history)})).await;
        let both = async |id: usize| {
            let other = format!("OTHER-{id}");
            shop.order(id as u32, VA, "V", "0s", "1d", "MENUNGGU").await;
            shop.order(id as u32 + 1, VA, &other, "0s", "1d", "MENUNGGU").await;
            tokio::join!(pay(&shop, id, "V"), pay(&shop, id + 1, &other))
        };

        let daemon = shop.daemon().await;
        let (first, beside_first) = both(0).await;
        let idle = "not exists (select from reconciler.changed_numbers)
            and not exists (select from reconciler.numbers where unread_from is not null)";
        shop.until(idle).await;
        let (mut later, mut beside) = (Vec::new(), Vec::new());
        for id in [2, 4, 6, 8, 10] {
            let (own, other) = both(id).await;
            later.push(own);
            beside.push(other);
            sleep(Duration::from_millis(500)).await;
        }
        println!(
            "{HISTORY} paid orders, windows {windows}: the first payment {first:.1} s (another VA's \
             {beside_first:.1} s), later ones within {:.1} s (another's {:.1} s); {} requests in all; {:.0} MB",
            percentile(later, 1.0),
            percentile(beside, 1.0),
            shop.requests("list").await.len(),
            peak_memory(&daemon)
        );
    }
}
