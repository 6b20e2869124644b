//! Replicas that share only Postgres. `scripts/soak` runs the first test for longer.

use std::{env, time::Duration};

use chrono::Utc;
use nix::sys::signal::Signal;
use tokio::time::sleep;

use crate::support::*;

const RATE: i64 = 100;
/// No request goes before its slot. So however slow the machine is, a window can gain only those
/// that were claimed before it began: `max_in_flight` for each replica.
const MOST_IN_HAND: i64 = 3 * 16;

fn setting(name: &str, default: u64) -> u64 {
    env::var(name).map_or(default, |value| value.parse().unwrap())
}

/// By how many requests the fullest window, of any length, exceeds its share.
fn worst_excess(requests: &[Seen]) -> i64 {
    let (mut lowest, mut worst) = (i64::MAX, 0);
    for (seen, index) in requests.iter().zip(0..) {
        let surplus = index * SECOND - (seen.at - requests[0].at) * RATE;
        lowest = lowest.min(surplus);
        worst = worst.max(surplus + SECOND - lowest);
    }
    (worst + SECOND - 1) / SECOND
}

/// How many requests there are in the second that begins with each, fewest first.
fn in_a_second(requests: &[Seen]) -> Vec<i64> {
    let from = |start: usize| {
        requests[start..].partition_point(|seen| seen.at < requests[start].at + SECOND) as i64
    };
    let mut counts = Vec::from_iter((0..requests.len()).map(from));
    counts.sort_unstable();
    counts
}

/// A replica that was frozen on its way to the socket sends that one request when it wakes. Those
/// that were still waiting for their slots are not excused.
fn excuse_one_request(inquiries: &mut Vec<Seen>, woken_at: i64) {
    let is_too_close = |seen: &Seen| {
        let mut same = inquiries.iter().filter(|other| other.reference == seen.reference);
        same.any(|other| (1..5 * SECOND).contains(&(other.at - seen.at).abs()))
    };
    let on_waking = woken_at..woken_at + SECOND / 2;
    if let Some(index) =
        inquiries.iter().position(|seen| on_waking.contains(&seen.at) && is_too_close(seen))
    {
        println!("sent on waking: {:?}", inquiries.remove(index));
    }
}

#[tokio::test]
async fn three_replicas_settle_everything_once_through_every_mishap() {
    let (seed, waves) = (setting("SOAK_SEED", 7), setting("SOAK_WAVES", 1));
    let mut random = fastrand::Rng::with_seed(seed);
    let mut rig = Rig::alone().await;
    rig.set("singapay.rate_limit", &format!("{RATE}/s"));
    rig.set("singapay.timeout", "2s");
    let mut replicas = vec![rig.daemon().await, rig.daemon().await, rig.daemon().await];
    let mut wakings = Vec::new();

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
        wakings.push(Utc::now().timestamp_micros());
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

    let mut inquiries = rig.requests("inquiry").await;
    wakings.into_iter().for_each(|at| excuse_one_request(&mut inquiries, at));
    let (requests, closest) = (rig.requests("").await, closest_pair(&inquiries));
    let (excess, seconds) = (worst_excess(&requests), in_a_second(&requests));
    let (usual, fullest) = (seconds[seconds.len() * 9 / 10], seconds[seconds.len() - 1]);
    println!(
        "seed {seed}: {} requests, closest pair {:.3} s, fullest second {fullest} at {RATE}/s",
        requests.len(),
        closest as f64 / 1e6
    );
    assert!(closest >= 5 * SECOND, "one transaction was asked about twice in {closest} µs");
    assert!(excess <= MOST_IN_HAND + 1, "a window holds {excess} requests over its share");
    assert!(usual <= RATE * 105 / 100 + 1, "one second in ten holds {usual} requests or more");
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
