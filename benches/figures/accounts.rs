//! How soon a payment is noticed when several accounts share the default budget.

use std::time::{Duration, Instant};

use futures_util::future::join_all;
use tokio::time::sleep;

use crate::{
    percentile,
    support::{shop::*, *},
};

const PAYMENTS: u32 = 20;

/// They run side by side, for at this pace each costs next to no CPU.
pub async fn delay_in_noticing() {
    for (accounts, delays) in join_all([1, 10, 60].map(async |it| (it, delays(it).await))).await {
        let (median, slowest) = (percentile(delays.clone(), 0.5), percentile(delays, 1.0));
        println!("{accounts} busy accounts: median {median:.0} s, slowest {slowest:.0} s");
    }
}

async fn delays(accounts: u32) -> Vec<f64> {
    let mut shop = Shop::open().await;
    shop.sql(format!(
        "insert into orders (id, number, account, made, ends)
         select n, 7000 + n, 'A' || n % {accounts}, now() - interval '1 second' * n, now() + interval '1 day'
         from generate_series(1, 120) n"
    ))
    .await;
    // Each list is longer than a page, as a real one is.
    let history = (0..accounts * 150).map(|n| {
        let mut payment = shop.payment(VA, &format!("OLD-{n}"), moment("-2d"));
        payment["account"] = format!("A{}", n % accounts).into();
        payment
    });
    shop.scenario(json!({"payments": Vec::from_iter(history)})).await;
    // The first reading of each list and number is not what is measured.
    shop.once().await;
    shop.default_pace();
    let _daemon = shop.daemon().await;
    sleep(Duration::from_secs(u64::from(accounts) * 4)).await;

    let payments = (1..=PAYMENTS).map(async |n| {
        sleep(Duration::from_millis(u64::from(n) * 11_300)).await;
        let id = n * 37 % 120 + 1;
        let account = json!({"account": format!("A{}", id % accounts)});
        shop.pay_with(VA, &(7000 + id).to_string(), "0s", account).await;
        let paid = Instant::now();
        while shop.line(&format!("select word from orders where id = {id}")).await != "SUKSES" {
            sleep(Duration::from_millis(500)).await;
        }
        paid.elapsed().as_secs_f64()
    });
    join_all(payments).await
}
