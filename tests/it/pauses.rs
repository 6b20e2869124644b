//! Push-back and outages.

use crate::support::*;

fn count(logs: &[Finished], event: &str) -> usize {
    logs.iter().map(|log| log.events(event).len()).sum()
}

#[tokio::test]
async fn a_429_pauses_every_replica_and_outlives_a_restart() {
    let mut rig = Rig::new().await;
    // Slow enough for the pause to be stored before the other replica's next slot.
    rig.set("singapay.rate_limit", "1/2s");
    rig.scenario(json!({"faults": [{"call": "inquiry", "times": 1, "reply": {"http": 429, "headers": {"retry-after": "8"}}}]})).await;
    rig.track_paid("card", "C", 4).await;
    let (first, second) = (rig.daemon().await, rig.daemon().await);
    rig.until("exists (select from reconciler.pauses)").await;
    let mut logs = vec![first.stop().await];
    let third = rig.daemon().await;
    rig.until_settled(4).await;
    logs.extend([second.stop().await, third.stop().await]);

    let refused_at = rig.requests("inquiry").await[0].at;
    assert!(
        rig.requests("")
            .await
            .iter()
            .all(|seen| seen.at <= refused_at || seen.at >= refused_at + 8 * SECOND)
    );
    assert_eq!((count(&logs, "paused"), count(&logs, "resumed")), (1, 1));
}

#[tokio::test]
async fn a_429_with_no_usable_time_waits_longer_and_longer_and_a_huge_one_is_capped() {
    let rig = Rig::new().await;
    rig.track_paid("card", "C", 1).await;
    let mut waits = Vec::new();
    for retry_after in ["soon", "", "-3", "99999999999999999999999"] {
        rig.scenario(
            json!({"faults": [{"reply": {"http": 429, "headers": {"retry-after": retry_after}}}]}),
        )
        .await;
        rig.pass_time("1 minute").await;
        rig.cli(&["run", "--once"]).await.failed(1, "rate_limited");
        waits.push(
            rig.line(
                "select extract(epoch from probe_at - renewed_at)::int from reconciler.pauses",
            )
            .await,
        );
    }
    assert_eq!(waits, ["5", "10", "20", "900"]);
}

#[tokio::test]
async fn each_trouble_pauses_once_probes_gently_and_resumes_once() {
    for (cause, fault) in [
        ("outage", json!({"call": "inquiry", "reply": {"http": 503}})),
        ("outage", json!({"call": "token", "reply": {"drip": true}})),
        ("outage", json!({"call": "token", "reply": {"delay_ms": 60_000}})),
        ("credentials_refused", json!({"call": "token", "reply": {"http": 401}})),
        (
            "ip_not_allowed",
            json!({"call": "token", "reply": {"http": 403, "message": "IP 192.0.2.7 is not allowed"}}),
        ),
        ("ip_not_allowed", json!({"call": "inquiry", "reply": {"http": 403, "code": "SP017"}})),
        ("account_refused", json!({"call": "inquiry", "reply": {"http": 403, "code": "SP403"}})),
    ] {
        let mut rig = Rig::new().await;
        rig.set("singapay.timeout", "2s");
        rig.set("singapay.rate_limit", "50/s");
        rig.track_paid("card", "C", 30).await;
        rig.track_paid("disbursement", "D", 30).await;
        rig.scenario(json!({"faults": [fault]})).await;
        rig.pass_time("1 minute").await;
        let mut logs = vec![rig.cli(&["run", "--once"]).await.failed(1, cause)];

        let before = rig.requests("").await.len();
        rig.pass_time("1 minute").await;
        logs.push(rig.cli(&["run", "--once"]).await.failed(1, cause));
        let probes = rig.requests("").await.len() - before;
        assert!((1..=3).contains(&probes), "{fault}: {probes} requests while paused");

        rig.scenario(json!({"faults": []})).await;
        logs.push(rig.once_after("5 minutes").await);
        assert_eq!(
            (count(&logs, "paused"), count(&logs, "resumed"), count(&logs, "settled")),
            (1, 1, 60),
            "{fault}"
        );
        assert!(logs[0].events("paused")[0]["fix"].is_string());
    }
}

#[tokio::test]
async fn a_probe_that_missed_its_slot_is_made_again() {
    let rig = Rig::new().await;
    rig.track_paid("card", "C", 1).await;
    rig.scenario(json!({"faults": [{"call": "inquiry", "reply": {"http": 403, "code": "SP403"}}]}))
        .await;
    assert_eq!(rig.once().await.events("paused").len(), 1);
    rig.scenario(json!({"faults": []})).await;
    rig.pass_time("5 minutes").await;

    let budget = rig.holding("select from reconciler.budget for update").await;
    let run = Process::start(&mut rig.command(&["run", "--once"]));
    rig.until(
        "exists (select from pg_stat_activity where datname = current_database()
             and wait_event_type = 'Lock' and query_start < now() - interval '3 seconds')",
    )
    .await;
    budget.rollback().await.unwrap();
    assert_eq!(run.finish().await.ok().events("settled").len(), 1);
}

#[tokio::test]
async fn an_unreachable_gateway_is_waited_for() {
    let mut rig = Rig::new().await;
    let address = format!("127.0.0.1:{}", throwaway::free_port().unwrap());
    rig.set("singapay.base_url", &format!("http://{address}"));
    rig.track_paid("card", "C", 5).await;
    let daemon = rig.daemon().await;
    assert_eq!(daemon.logged("paused").await["cause"], "unreachable");

    let scenario = rig.folder.path().join("scenario.json");
    std::fs::write(&scenario, r#"{"otherwise": "failed"}"#).unwrap();
    let _gateway = Process::start(
        binary().args(["simulate", "--listen", &address, "--scenario"]).arg(scenario),
    );
    rig.until_settled(5).await;
    let logs = [daemon.stop().await];
    assert_eq!((count(&logs, "paused"), count(&logs, "resumed")), (1, 1));
}

#[tokio::test]
async fn a_failing_transaction_kind_or_account_does_not_pause_the_healthy() {
    let rig = Rig::new().await;
    rig.scenario(json!({"faults": [
        {"kind": "va", "reply": {"http": 500}},
        {"account": "CLOSED", "reply": {"http": 404, "code": "SP020"}},
    ]}))
    .await;
    rig.track(&[("card", "POISON", json!([{"http": 500}]))]).await;
    rig.track_paid("va", "V", 20).await;
    rig.sql("insert into reconciler.transactions (kind, reference, account_id) values ('card', 'X', 'CLOSED')").await;
    for _ in 0..6 {
        rig.pass_time("10 minutes").await;
        rig.cli(&["run", "--once"]).await;
    }
    assert_eq!(
        rig.lines("select cause, kind, accounts from reconciler.pauses order by 1").await,
        ["account_refused {CLOSED}", "outage va {MAIN}"]
    );

    rig.track_paid("card", "HEALTHY", 20).await;
    assert_eq!(rig.cli(&["run", "--once"]).await.events("settled").len(), 20);
}

#[tokio::test]
async fn a_silent_gateway_does_not_hold_up_a_stop() {
    for call in ["token", "inquiry"] {
        let mut rig = Rig::new().await;
        rig.set("singapay.timeout", "2s");
        rig.scenario(json!({"faults": [{"call": call, "reply": {"drip": true}}]})).await;
        rig.track_paid("card", "C", 1).await;
        let daemon = rig.daemon().await;
        rig.until_requests(call, 1).await;
        assert_eq!(daemon.stop().await.events("stopped")[0]["errors"], 1);
        assert_eq!(rig.line("select status, lease from reconciler.transactions").await, "pending");
    }
}
