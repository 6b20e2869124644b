//! The commands for people.

use std::fs;

use crate::support::*;

#[tokio::test]
async fn a_transaction_is_tracked_shown_listed_and_resolved() {
    let rig = Rig::new().await;
    rig.cli(&[
        "track",
        "card",
        "A\x1b[2J",
        "--amount",
        "1250000.50",
        "--merchant-reference",
        "ORDER-1",
    ])
    .await
    .ok();
    rig.cli(&["track", "card", "A\x1b[2J"]).await.failed(1, "tracked already");
    rig.cli(&["track", "card", "B", "--amount", "75.000"]).await.failed(2, "not an amount");
    rig.cli(&["track", "qris", "abc"]).await.failed(2, "numeric id");
    rig.cli(&["track", "cheque", "B"]).await.failed(2, "possible values");
    rig.track_paid("disbursement", "P", 2).await;
    rig.once().await;

    let shown = rig.cli(&["show", "ORDER-1"]).await.ok();
    assert!(
        shown.says("Needs review (amount_mismatch)")
            && shown.says("Rp 1.250.000,50")
            && !shown.says("\x1b"),
        "{}",
        shown.stdout
    );
    assert_eq!(rig.cli(&["list", "--review", "--json"]).await.json()[0]["amount"], "1250000.50");
    assert_eq!(
        rig.cli(&["list", "--status", "success", "--kind", "disbursement"])
            .await
            .stdout
            .lines()
            .count(),
        3
    );

    rig.cli(&["resolve", "ORDER-1", "--status", "pending", "--note", "x"])
        .await
        .failed(2, "possible values");
    rig.cli(&[
        "resolve",
        "ORDER-1",
        "--status",
        "failed",
        "--note",
        "refunded by hand",
        "--by",
        "on-call",
    ])
    .await
    .ok();
    let event = rig.cli(&["show", "ORDER-1", "--json"]).await.json()["events"][1].take();
    assert_eq!(
        json!([
            event["to_status"],
            event["review_reason"],
            event["actor"],
            event["evidence"]["note"]
        ]),
        json!(["failed", null, "operator:on-call", "refunded by hand"])
    );

    rig.track_paid("va", "V", 3).await;
    rig.sql("delete from reconciler.transactions where reference = 'P2'").await;
    let groups = rig.cli(&["status", "--json"]).await.json()["groups"].take();
    let counts: Vec<_> = groups
        .as_array()
        .unwrap()
        .iter()
        .map(|group| json!([group["kind"], group["status"], group["count"], group["amount"]]))
        .collect();
    assert_eq!(
        json!(counts),
        json!([
            ["card", "failed", 1, "1250000.50"],
            ["va", "pending", 3, "150000.00"],
            ["disbursement", "success", 1, "50000.00"]
        ])
    );
    assert!(rig.cli(&["status"]).await.says("Rp 150.000"));
}

#[tokio::test]
async fn an_unknown_reference_fails_and_an_ambiguous_one_lists_the_candidates() {
    let rig = Rig::new().await;
    rig.track_paid("card", "X", 1).await;
    rig.track_paid("ewallet_payout", "X", 1).await;
    for command in [&["show"][..], &["recheck"], &["resolve", "--status", "failed", "--note", "x"]]
    {
        rig.cli(&[command, &["NOPE"]].concat()).await.failed(1, "no transaction matches NOPE");
        rig.cli(&[command, &["X1"]].concat()).await.failed(1, "ewallet_payout");
    }
    assert_eq!(rig.cli(&["show", "X1", "--kind", "card", "--json"]).await.json()["id"], 1);
}

#[tokio::test]
async fn recheck_cuts_the_wait_but_keeps_the_floor() {
    let mut rig = Rig::new().await;
    rig.set("polling.interval", "1h");
    rig.track(&[("card", "C", json!([{"status": "pending", "delay_ms": 1000}, {"status": "success", "amount": 1}, "success"]))]).await;
    let _daemon = rig.daemon().await;
    until("it is settled", async || {
        rig.cli(&["recheck", "C", "--json"]).await.ok().json()["status"] == "success"
    })
    .await;
    assert!(rig.closest_pair().await >= 5 * SECOND);
}

#[tokio::test]
async fn recheck_is_not_put_off_by_a_lease_that_has_run_out() {
    let rig = Rig::new().await;
    rig.track(&[("card", "C", json!([{"drip": true}, "success"]))]).await;
    let killed = rig.daemon().await;
    rig.until_requests("inquiry", 1).await;
    drop(killed);
    rig.sql("update reconciler.transactions set status = 'failed'").await;
    assert!(rig.cli(&["recheck", "C"]).await.ok().says("right now"));
    rig.pass_time("1 minute").await;
    rig.cli(&["recheck", "C"]).await.ok();
    rig.once().await;
    assert_eq!(rig.states().await, ["C failed conflict"]);
}

#[tokio::test]
async fn check_tells_the_troubles_apart_and_changes_nothing() {
    let mut rig = Rig::unmigrated().await;
    assert!(rig.cli(&["check"]).await.ok().says("gave a token"));
    assert_eq!(rig.line("select to_regnamespace('reconciler')").await, "");

    rig.cli(&["migrate"]).await.ok();
    rig.set("singapay.rate_limit", "30/min");
    rig.track_paid("card", "C", 500).await;
    assert!(rig.cli(&["check"]).await.ok().says("warn  backlog: 500 pending rows"));

    rig.scenario(json!({"gateway": {"clock_offset_hours": 24}})).await;
    rig.cli(&["check"]).await.failed(1, "set the clock");
    rig.scenario(json!({"gateway": {}, "faults": [{"times": 1, "reply": {"http": 403, "message": "Access from 192.0.2.7 denied"}}]})).await;
    rig.cli(&["check"]).await.failed(1, "192.0.2.7 is not on Singapay's allow-list");
    rig.set("singapay.client_id", "CLIENT_ID");
    rig.cli(&["check"]).await.failed(1, "fill in client_id");
    rig.set("singapay.client_id", "sim-client");
    rig.set("singapay.client_secret", "wrong-secret");
    assert!(
        !rig.cli(&["check"])
            .await
            .failed(1, "singapay.client_secret, client_id and api_key")
            .says("wrong-secret")
    );
    rig.set("singapay.base_url", &format!("http://127.0.0.1:{}", throwaway::free_port().unwrap()));
    rig.cli(&["check"]).await.failed(1, "is unreachable");
    rig.set(
        "database.url",
        &rig.url.replace("postgres:", "postgres:wrong").replacen("postgres:wrong", "postgres:", 1),
    );
    rig.cli(&["check"]).await.failed(1, "FAIL  database: cannot connect");
    assert!(rig.requests("inquiry").await.is_empty());
}

#[tokio::test]
async fn the_starter_file_runs_as_windows_would_save_it() {
    let rig = Rig::new().await;
    let starter = rig.cli(&["init"]).await.ok().stdout;
    let file = rig.folder.path().join("settings.toml");
    let windows = format!("\u{feff}{}", starter.replace('\n', "\r\n"));
    for (prefix, bytes) in [
        ("A", windows.clone().into_bytes()),
        ("B", windows.encode_utf16().flat_map(u16::to_le_bytes).collect()),
    ] {
        fs::write(&file, bytes).unwrap();
        rig.track_paid("card", prefix, 1).await;
        assert_eq!(rig.once().await.events("settled").len(), 1);
    }
    rig.settings(&starter.replace("timeout =", "time_out ="));
    rig.cli(&["run"]).await.failed(2, "singapay.time_out is not a setting");
    rig.cli(&["--config", "/no/such/file.toml", "status"])
        .await
        .failed(2, "cannot read /no/such/file.toml");

    rig.settings("");
    let without = |command| {
        Process::start(rig.command(&[command]).env_remove("RECONCILER_SINGAPAY__API_KEY")).finish()
    };
    without("run").await.failed(2, "singapay.api_key is missing");
    without("status").await.ok();
}

#[tokio::test]
async fn the_demo_runs_with_no_settings_and_cleans_up() {
    let rig = Rig::unmigrated().await;
    fs::set_permissions(&rig.folder, std::os::unix::fs::PermissionsExt::from_mode(0o777)).unwrap();
    let demo =
        Process::start(binary().arg("demo").env("TMPDIR", rig.folder.path())).finish().await.ok();
    let table = demo.stdout.split("\nKIND").nth(1).unwrap();
    let endings: Vec<_> =
        table.lines().skip(1).take(11).filter_map(|line| line.split_whitespace().last()).collect();
    assert_eq!(
        endings.join(" "),
        "success amount_mismatch success success failed success expired success success expired success"
    );
    assert!(demo.says("and shipped KOPI-42") && demo.says("the order is now shipped"));
    assert_eq!(fs::read_dir(&rig.folder).unwrap().count(), 1);
}
