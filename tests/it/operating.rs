//! Logs, metrics, systemd and retention.

use std::{
    collections::BTreeSet,
    fs,
    io::{BufRead, BufReader},
    path::Path,
    thread,
};

use tokio::net::UnixDatagram;

use crate::{callback::App, support::*};

#[tokio::test]
async fn no_secret_or_personal_detail_is_logged_or_stored_at_any_level() {
    let mut rig = Rig::new().await;
    App::start(&mut rig, 500).await;
    rig.set("log.level", "trace");
    let echo = json!({"http": 422, "code": "SP018", "message": "sim-secret for Penerima Contoh, 9900112233"});
    rig.track(&[
        ("card", "A", json!(["success"])),
        ("va", "B", json!(["success"])),
        ("disbursement", "C", json!(["failed"])),
        ("ewallet_payout", "D", json!([{"status": "success", "amount": 1}])),
        ("disbursement", "E", json!([echo])),
    ])
    .await;
    let log = rig.once().await.stderr;
    let stored = rig.line("select t::text from reconciler.transactions t union all select e::text from reconciler.events e").await;
    let password = rig.url.split([':', '@']).nth(2).unwrap();
    for private in [
        "sim-secret",
        "sim-key",
        "sim-token",
        "whsec_",
        password,
        "Contoh",
        "9900112233",
        "080000112233",
        "400000*",
    ] {
        assert!(
            !log.contains(private) && !stored.contains(private),
            "{private} in:\n{log}\n{stored}"
        );
    }
    assert!(log.contains("token_renewed") && stored.contains("Account closed"));
}

#[tokio::test]
async fn routine_polls_are_quiet_and_each_minute_has_a_summary() {
    let mut rig = Rig::new().await;
    rig.set("polling.max_interval", "5s");
    rig.track(&[
        ("card", "OPEN", json!(["pending"])),
        ("card", "PAID", json!(["success"])),
        ("card", "SICK", json!([{"http": 500}])),
    ])
    .await;
    let daemon = rig.daemon().await;
    let summary = daemon.logged("summary").await;
    assert_eq!(
        json!([summary["pending"], summary["flagged"], summary["settled"]]),
        json!([2, 0, 1])
    );
    assert!(
        summary["errors"].as_u64() > Some(3)
            && summary["requests"].as_u64() > summary["errors"].as_u64()
    );

    let mut events: Vec<_> = daemon
        .stderr()
        .lines()
        .map(|line| serde_json::from_str::<Value>(line).unwrap()["event"].to_string())
        .collect();
    events.sort();
    assert_eq!(events.join(" "), r#""check_failed" "repeated" "settled" "started" "summary""#);
}

#[test]
fn the_docs_list_every_log_event() {
    fn collect(path: &Path, events: &mut BTreeSet<String>) {
        let Ok(entries) = fs::read_dir(path) else {
            let code = fs::read_to_string(path).unwrap().split_whitespace().collect::<String>();
            for opening in [
                "!(event=\"",
                "log_once!(warn,\"",
                "log_once!(error,\"",
                "log_paused(\"",
                "warn_of(\"",
            ] {
                events.extend(
                    code.split(opening)
                        .skip(1)
                        .map(|rest| rest.split('"').next().unwrap().to_owned()),
                );
            }
            return;
        };
        entries.for_each(|entry| collect(&entry.unwrap().path(), events));
    }
    let mut events = BTreeSet::new();
    collect(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), &mut events);
    assert!(events.len() > 25);
    events
        .retain(|event| !include_str!("../../docs/monitoring.md").contains(&format!("`{event}`")));
    assert_eq!(events, BTreeSet::new());
}

#[tokio::test]
async fn health_readiness_and_metrics_follow_the_daemon() {
    let mut rig = Rig::with_own_postgres().await;
    let address = format!("127.0.0.1:{}", throwaway::free_port().unwrap());
    rig.set("http.listen", &address);
    let get =
        async |path: &str| http().get(format!("http://{address}/{path}")).send().await.unwrap();
    rig.cli(&["health"]).await.failed(1, "does not answer");
    rig.track(&[("card", "A", json!(["success"])), ("card", "B", json!(["frozen"]))]).await;
    let _daemon = rig.daemon().await;
    until("the metrics show both rows", async || {
        let metrics = get("metrics").await.text().await.unwrap();
        [
            r#"reconciler_settled_total{kind="card",status="success"} 1"#,
            r#"reconciler_flagged{kind="card"} 1"#,
        ]
        .iter()
        .all(|line| metrics.contains(line))
    })
    .await;
    assert_eq!(get("readyz").await.status(), 200);

    rig.server.crash();
    until("it is not ready", async || get("readyz").await.status() == 503).await;
    rig.cli(&["health"]).await.ok();
}

#[tokio::test]
async fn systemd_hears_ready_watchdog_and_stopping() {
    let rig = Rig::new().await;
    let path = rig.folder.path().join("notify");
    let socket = UnixDatagram::bind(&path).unwrap();
    // As systemd does, the shell names the process that the watchdog is for.
    let run = rig.command(&["run"]);
    let mut shell = std::process::Command::new("sh");
    shell
        .args(["-c", r#"WATCHDOG_PID=$$ exec "$0" run"#])
        .arg(run.get_program())
        .envs(run.get_envs().filter_map(|(name, value)| Some((name, value?))));
    let daemon = Process::start(shell.env("NOTIFY_SOCKET", &path).env("WATCHDOG_USEC", "600000"));

    let next = async || {
        let mut message = [0; 64];
        let length =
            tokio::time::timeout(PATIENCE, socket.recv(&mut message)).await.unwrap().unwrap();
        String::from_utf8_lossy(&message[..length]).trim().to_owned()
    };
    assert_eq!([next().await, next().await, next().await], ["READY=1", "WATCHDOG=1", "WATCHDOG=1"]);
    daemon.signal(nix::sys::signal::Signal::SIGTERM);
    until("STOPPING is heard", async || next().await == "STOPPING=1").await;
    daemon.finish().await.ok();
}

#[tokio::test]
async fn retention_prunes_only_what_nothing_waits_on() {
    let mut rig = Rig::new().await;
    rig.track_paid("card", "DONE", 600).await;
    rig.track(&[
        ("card", "FLAGGED", json!(["success"])),
        ("card", "OPEN", json!(["pending"])),
        ("card", "UNTOLD", json!(["pending", "success"])),
    ])
    .await;
    rig.once().await;
    App::start(&mut rig, 500).await;
    rig.sql(
        "update reconciler.transactions set review_reason = 'conflict' where reference = 'FLAGGED'",
    )
    .await;
    rig.once_after("1 minute").await;
    assert!(rig.once_after("100 days").await.events("pruned").is_empty());

    rig.track_paid("card", "RECENT", 1).await;
    rig.set("retention.keep", "90d");
    assert_eq!(rig.once().await.events("pruned")[0]["transactions"], 600);
    assert_eq!(
        rig.states().await,
        ["FLAGGED success conflict", "OPEN pending overdue", "RECENT1 success", "UNTOLD success"]
    );
    assert_eq!(
        rig.line(
            "select count(*), (select sum(count) from reconciler.tallies) from reconciler.events"
        )
        .await,
        "5 3"
    );
}

#[tokio::test]
async fn a_log_that_nobody_reads_stops_nothing_and_its_loss_is_counted() {
    let mut rig = Rig::new().await;
    rig.set("singapay.rate_limit", "10000/s");
    rig.set("log.level", "debug");
    rig.track_paid("card", "C", 5000).await;
    let start = |rig: &Rig| {
        let (unread, stderr) = std::io::pipe().unwrap();
        (Process::start_with(&mut rig.command(&["run"]), Some(stderr)), unread)
    };
    let (daemon, unread) = start(&rig);
    rig.until_settled(5000).await;
    let is_report = |line: &String| line.contains("logs_dropped");
    let reader =
        thread::spawn(move || BufReader::new(unread).lines().map_while(Result::ok).find(is_report));
    until("the loss is reported", async || reader.is_finished()).await;
    let report: Value = serde_json::from_str(&reader.join().unwrap().unwrap()).unwrap();
    assert!(report["count"].as_u64() > Some(500), "{report}");
    daemon.stop().await;

    rig.track_paid("card", "D", 5000).await;
    let (daemon, _unread) = start(&rig);
    rig.until_settled(10_000).await;
    assert_eq!(daemon.stop().await.stdout, "");
}
