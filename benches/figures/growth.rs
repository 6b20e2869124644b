//! What stays cheap as the tables grow.

use std::time::{Duration, Instant};

use tokio::time::sleep;

use crate::{lift_the_limit, percentile, support::*, timings};

const SIZES: [usize; 2] = [100_000, 1_000_000];

async fn add(rig: &Rig, count: usize, status: &str, due_in: &str) {
    rig.sql(format!(
        "insert into reconciler.transactions (kind, reference, amount, status, created_at,
         next_check_at)
         select 'disbursement', md5(random()::text), 50000, '{status}',
         now() - random() * interval '20 days', now() + {due_in}
         from generate_series(1, {count})"
    ))
    .await;
}

async fn settle_down(rig: &Rig) {
    rig.sql("vacuum analyze").await;
    rig.sql("checkpoint").await;
}

pub async fn claims() {
    for stored in SIZES {
        let mut rig = Rig::with_own_postgres().await;
        rig.everything_is("success").await;
        add(&rig, (stored - 80_000) / 2, "success", "null::interval").await;
        add(&rig, (stored - 80_000) / 2, "pending", "interval '1 day'").await;
        add(&rig, 80_000, "pending", "random() * interval '-1 hour'").await;
        settle_down(&rig).await;
        println!("{stored} rows: {:.2} ms a claim", claim_cost(&mut rig).await);

        let _snapshot = rig
            .holding(
                "set transaction isolation level repeatable read; select from reconciler.budget",
            )
            .await;
        lift_the_limit(&mut rig);
        let churn = rig.daemon().await;
        rig.until("max(id) > 40000 from reconciler.events").await;
        churn.stop().await;
        println!(
            "{stored} rows, 30,000 more settled under an open snapshot: {:.2} ms a claim",
            claim_cost(&mut rig).await
        );
    }
}

/// The mean round trip of a claim of 50 rows, commit included, over ten seconds at 1,000 rows a
/// second.
async fn claim_cost(rig: &mut Rig) -> f64 {
    rig.set("singapay.rate_limit", "1000/s");
    rig.set("singapay.max_in_flight", "128");
    rig.set("log.level", "debug");
    let daemon = rig.daemon().await;
    sleep(Duration::from_secs(10)).await;
    let claims = timings(&daemon, "claimed");
    daemon.stop().await;
    claims[5..].iter().sum::<f64>() / claims[5..].len() as f64
}

pub async fn history() {
    for stored in SIZES {
        let rig = Rig::with_own_postgres().await;
        add(&rig, stored - 1000, "success", "null::interval").await;
        add(&rig, 1000, "pending", "interval '1 hour'").await;
        settle_down(&rig).await;
        let runs = (0..21).map(|_| {
            let began = Instant::now();
            assert!(rig.command(&["status"]).output().unwrap().status.success());
            began.elapsed().as_secs_f64() * 1e3
        });
        println!(
            "{stored} rows, 1,000 pending: `status` takes {:.0} ms, start to exit",
            percentile(runs.collect(), 0.5)
        );
    }
}

pub async fn discovery() {
    let mut rig = Rig::with_own_postgres().await;
    rig.set("log.level", "debug");
    rig.set("polling.first_check", "1h");
    rig.sql(
        "create table payments (id bigint primary key, state text, response jsonb, total numeric);
         insert into payments select n, case when n % 1000 = 0 then 'open' else 'paid' end,
         jsonb_build_object('id', 'R' || n), 50000
         from generate_series(1, 1000000) n",
    )
    .await;
    rig.settings(
        r#"[[source]]
        name = "payments"
        table = "payments"
        key = "id"
        status = "state"
        pending = ["open"]
        read = { kind = "'card'", reference = "response ->> 'id'", amount = "total" }"#,
    );
    settle_down(&rig).await;
    let advice = rig.cli(&["check"]).await.ok().stdout;
    let index = advice
        .lines()
        .find_map(|line| line.split_once("run: "))
        .expect("`check` recommends an index")
        .1;
    for step in ["select", index] {
        rig.sql(step).await;
        let daemon = rig.daemon().await;
        until("eight readings are done", async || timings(&daemon, "source_read").len() >= 8).await;
        let label = if step == index { format!("after `{index}`") } else { "with no index".into() };
        println!(
            "1,000 pending of 1,000,000, {label}: {:.1} ms a reading",
            percentile(timings(&daemon, "source_read"), 0.5)
        );
        daemon.stop().await;
    }
}
