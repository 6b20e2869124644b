//! Replicas that share only Postgres. `scripts/soak` runs the first test for longer.

use std::{env, time::Duration};

use nix::sys::signal::Signal;
use tokio::time::sleep;

use crate::support::*;

const RATE: i64 = 100;

fn setting(name: &str, default: u64) -> u64 {
    env::var(name).map_or(default, |value| value.parse().unwrap())
}

/// By how many requests the fullest window of a second or more exceeds its share plus 5%.
fn worst_excess(requests: &[Seen], per_second: i64) -> f64 {
    let surplus = |index: usize, at: i64| {
        index as f64 - (at - requests[0].at) as f64 / 1e6 * per_second as f64 * 1.05
    };
    let (mut start, mut lowest, mut worst) = (0, f64::INFINITY, f64::NEG_INFINITY);
    for (end, seen) in requests.iter().enumerate() {
        while seen.at - requests[start].at >= SECOND {
            lowest = lowest.min(surplus(start, requests[start].at));
            start += 1;
        }
        let in_last_second = (end - start + 1) as f64 - per_second as f64 * 1.05;
        worst = worst.max(surplus(end + 1, seen.at) - lowest).max(in_last_second);
    }
    worst
}

#[tokio::test]
async fn three_replicas_settle_everything_once_through_every_mishap() {
    let (seed, waves) = (setting("SOAK_SEED", 7), setting("SOAK_WAVES", 1));
    let mut random = fastrand::Rng::with_seed(seed);
    let mut rig = Rig::alone().await;
    rig.set("singapay.rate_limit", &format!("{RATE}/s"));
    rig.set("singapay.timeout", "2s");
    let mut replicas = vec![rig.daemon().await, rig.daemon().await, rig.daemon().await];

    for wave in 1..=waves {
        let kinds = ["card", "va", "disbursement", "ewallet_payout", "qris_payout"];
        let scripts: Vec<_> = (0..2000)
            .map(|index| {
                let end = ["success", "success", "failed", "cancelled"][random.usize(..4)];
                let last = json!({"status": end, "delay_ms": random.u64(..200)});
                let script = match random.u8(..20) {
                    0 => json!([{"http": 500}, last]),
                    1..4 => json!(["pending", last]),
                    _ => json!([last]),
                };
                (kinds[random.usize(..5)], format!("{wave}-{index}-{end}"), script)
            })
            .collect();
        rig.track(
            &scripts
                .iter()
                .map(|(kind, reference, script)| (*kind, reference.as_str(), script.clone()))
                .collect::<Vec<_>>(),
        )
        .await;

        let mut pause = async || sleep(Duration::from_millis(random.u64(1000..2500))).await;
        pause().await;
        replicas[0].signal(Signal::SIGSTOP);
        pause().await;
        drop(replicas.remove(1));
        replicas.push(rig.daemon().await);
        pause().await;
        rig.sql(
            "select pg_terminate_backend(pid) from pg_stat_activity where query like 'LISTEN%'",
        )
        .await;
        rig.scenario(json!({"revoke_tokens": true})).await;
        pause().await;
        rig.server.crash();
        pause().await;
        rig.server.recover();
        // Its leases, of under 10 s, have run out and been taken over by the time it wakes.
        sleep(Duration::from_secs(12)).await;
        replicas[0].signal(Signal::SIGCONT);
        replicas.rotate_left(1);
        rig.until_settled(2000 * wave as usize).await;
    }
    for replica in replicas {
        replica.stop().await;
    }

    assert_eq!(rig.line("select count(*) from reconciler.transactions where status <> split_part(reference, '-', 3) or review_reason is not null").await, "0");
    assert_eq!(
        rig.line("select count(*), count(distinct transaction_id) from reconciler.events").await,
        format!("{0} {0}", 2000 * waves)
    );
    let (requests, closest) = (rig.requests("").await, rig.closest_pair().await);
    let excess = worst_excess(&requests, RATE);
    println!(
        "seed {seed}: {} requests, closest pair {:.3} s, fullest window {excess:+.1} requests over its share plus 5%",
        requests.len(),
        closest as f64 / 1e6
    );
    assert!(closest >= 5 * SECOND && excess <= 1.0);
}

#[tokio::test]
async fn a_restart_brings_no_burst() {
    let mut rig = Rig::new().await;
    rig.set("singapay.rate_limit", "1/2s");
    rig.track_paid("card", "C", 10).await;
    for asked in [2, 3, 4] {
        let _killed = rig.daemon().await;
        rig.until_requests("", asked).await;
    }
    let requests = rig.requests("").await;
    assert!(requests.windows(2).all(|pair| pair[1].at - pair[0].at > SECOND), "{requests:?}");
}

#[tokio::test]
async fn a_frozen_replicas_rows_are_taken_over_and_its_late_answer_is_dropped() {
    let mut rig = Rig::new().await;
    rig.set("singapay.timeout", "3s");
    rig.track(&[("card", "C", json!([{"status": "failed", "delay_ms": 2000}, "success"]))]).await;
    let frozen = rig.daemon().await;
    let asked_at = rig.until_requests("inquiry", 1).await[0].at;
    frozen.signal(Signal::SIGSTOP);
    let due_again: i64 = rig
        .line("select (extract(epoch from not_before) * 1e6)::bigint from reconciler.transactions")
        .await
        .parse()
        .unwrap();
    assert!((8 * SECOND..11 * SECOND).contains(&(due_again - asked_at)));

    let _other = rig.daemon().await;
    rig.until_settled(1).await;
    frozen.signal(Signal::SIGCONT);
    frozen.stop().await;
    assert_eq!(rig.events().await, ["C success reconciler"]);
}
