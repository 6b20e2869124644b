//! The callback.

use std::sync::{
    Arc, Mutex,
    atomic::{AtomicU16, Ordering},
};

use axum::{
    Router,
    body::Bytes,
    http::{HeaderMap, StatusCode},
    routing::post,
};
use standardwebhooks::Webhook;
use tokio::net::TcpListener;

use crate::{
    sources::{theirs, with_payments},
    support::*,
};

pub const SECRET: &str = "whsec_YSB0ZXN0IGtleSwgYW5kIG5vIG90aGVy";
const HANG: u16 = 0;

/// The merchant's app. It verifies every delivery with the public library.
#[derive(Default)]
pub struct App {
    answer: AtomicU16,
    pub retry_after: AtomicU16,
    /// It refuses the events about this reference, whatever its answer to others.
    pub refuses: Mutex<String>,
    /// It verifies with this instead of `SECRET`, and refuses what fails.
    pub secret: Mutex<Option<&'static str>>,
    /// Each attempt's id and body, and whether it was accepted.
    pub attempts: Mutex<Vec<(String, Value, bool)>>,
}

impl App {
    pub async fn start(rig: &mut Rig, answer: u16) -> Arc<Self> {
        let app = Arc::new(Self { answer: answer.into(), ..Self::default() });
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        rig.set("callback.url", &format!("http://{}/hook", listener.local_addr().unwrap()));
        rig.set("callback.secret", SECRET);
        let shared = app.clone();
        let receive = move |headers: HeaderMap, body: Bytes| async move {
            let (secret, json): (_, Value) =
                (*shared.secret.lock().unwrap(), serde_json::from_slice(&body).unwrap());
            let verified = Webhook::new(secret.unwrap_or(SECRET)).unwrap().verify(&body, &headers);
            assert!(verified.is_ok() || secret.is_some());
            let is_refused =
                verified.is_err() || json["data"]["reference"] == **shared.refuses.lock().unwrap();
            let answer = if is_refused { 400 } else { shared.answer.load(Ordering::SeqCst) };
            let id = headers["webhook-id"].to_str().unwrap().into();
            shared.attempts.lock().unwrap().push((id, json, answer == 204));
            let wait = Some(shared.retry_after.load(Ordering::SeqCst)).filter(|wait| *wait > 0);
            match StatusCode::from_u16(answer) {
                Ok(status) => (status, wait.map(|wait| [("retry-after", wait.to_string())]), ()),
                Err(_) => std::future::pending().await,
            }
        };
        tokio::spawn(
            axum::serve(listener, Router::new().route("/hook", post(receive))).into_future(),
        );
        app
    }

    pub fn answers(&self, status: u16) {
        self.answer.store(status, Ordering::SeqCst);
    }

    /// The `data` of each attempt about `reference`.
    pub fn data(&self, reference: &str) -> Vec<Value> {
        let attempts = self.attempts.lock().unwrap();
        let data = attempts.iter().map(|(_, body, _)| body["data"].clone());
        data.filter(|data| data["reference"] == reference).collect()
    }

    /// "type review_reason" for each accepted event about `reference`.
    pub fn told(&self, reference: &str) -> Vec<String> {
        let attempts = self.attempts.lock().unwrap();
        let accepted = attempts
            .iter()
            .filter(|(_, body, accepted)| *accepted && body["data"]["reference"] == reference);
        let words = |body: &Value| {
            [&body["type"], &body["data"]["review_reason"]]
                .iter()
                .filter_map(|word| word.as_str())
                .collect::<Vec<_>>()
                .join(" ")
        };
        accepted.map(|(_, body, _)| words(body)).collect()
    }
}

#[tokio::test]
async fn an_endpoint_that_was_down_gets_every_event_in_order_under_the_same_id() {
    let mut rig = Rig::new().await;
    let app = App::start(&mut rig, 503).await;
    rig.track(&[
        ("card", "A", json!(["frozen", "pending", "success"])),
        ("card", "B", json!(["failed"])),
    ])
    .await;
    for span in ["0s", "1 hour", "3 days"] {
        rig.once_after(span).await;
    }
    app.answers(204);
    rig.pass_time("1 hour").await;
    let _replicas = (rig.daemon().await, rig.daemon().await);
    rig.until("not exists (select from reconciler.deliveries)").await;

    assert_eq!(
        app.told("A"),
        ["transaction.review unknown_status", "transaction.review", "transaction.success"]
    );
    assert_eq!(app.told("B"), ["transaction.failed"]);
    let attempts = app.attempts.lock().unwrap();
    let ids: std::collections::BTreeSet<_> =
        attempts.iter().map(|(id, body, _)| (id, body["data"]["event_id"].as_i64())).collect();
    assert!(attempts.len() > 4 && ids.len() == 4, "{ids:?}");
}

#[tokio::test]
async fn an_endpoint_that_hangs_does_not_hold_up_polling() {
    let mut rig = Rig::new().await;
    let app = App::start(&mut rig, HANG).await;
    let _daemon = rig.daemon().await;
    rig.track_paid("card", "C", 400).await;
    rig.until_settled(400).await;
    until("a callback is tried", async || !app.attempts.lock().unwrap().is_empty()).await;
    assert_eq!(rig.line("select count(*) from reconciler.deliveries").await, "400");
}

#[tokio::test]
async fn a_final_status_is_announced_only_once_it_is_written() {
    let mut rig = with_payments(3).await;
    let app = App::start(&mut rig, 204).await;
    rig.sql("alter table payments add constraint no_2 check (id <> 2 or state = 'open')").await;
    rig.set("source.0.dry_run", "true");
    rig.once().await;
    assert!(app.attempts.lock().unwrap().is_empty());

    rig.sql("update payments set total = '70000' where id = 3").await;
    rig.set("source.0.dry_run", "false");
    rig.once_after("10s").await;
    assert_eq!((app.told("R1"), app.told("R2")), (vec!["transaction.success".into()], vec![]));
    assert_eq!(app.told("R3"), ["transaction.pending", "transaction.review amount_mismatch"]);

    rig.sql("alter table payments drop constraint no_2").await;
    rig.once_after("1 minute").await;
    assert_eq!(app.told("R2")[0], "transaction.success");

    rig.cli(&["resolve", "R3", "--status", "success", "--note", "the rest came in cash"])
        .await
        .ok();
    rig.once().await;
    assert_eq!(
        (theirs(&rig).await, app.told("R3").pop().unwrap()),
        (vec!["paid 1".into(); 3], "transaction.success".into())
    );
}

#[tokio::test]
async fn retry_after_holds_every_event_in_every_replica() {
    let mut rig = Rig::new().await;
    let app = App::start(&mut rig, 429).await;
    app.retry_after.store(600, Ordering::SeqCst);
    rig.track_paid("card", "C", 200).await;
    let replicas = (rig.daemon().await, rig.daemon().await);
    rig.until_settled(200).await;
    tokio::time::sleep(std::time::Duration::from_secs(7)).await;
    drop(replicas);
    let tried = app.attempts.lock().unwrap().len();
    assert!((1..=32).contains(&tried), "{tried}");
    let first = app.attempts.lock().unwrap()[0].1["data"]["reference"].as_str().unwrap().to_owned();
    assert!(
        rig.cli(&["show", &first]).await.ok().says("try 1 failed: HTTP 429; the next try is at")
    );
    assert!(rig.cli(&["status"]).await.ok().says("Callbacks are held until"));

    app.answers(204);
    rig.once_after("9 minutes").await;
    assert_eq!(app.attempts.lock().unwrap().len(), tried);
    rig.once_after("1 minute").await;
    assert_eq!(app.attempts.lock().unwrap().len(), tried + 200);
    assert!(rig.cli(&["status", "--json"]).await.ok().json()["callbacks_held_until"].is_null());
}

#[tokio::test]
async fn one_acceptance_releases_what_waited_out_an_outage_but_not_what_the_app_refuses() {
    let mut rig = Rig::new().await;
    let app = App::start(&mut rig, 500).await;
    *app.refuses.lock().unwrap() = "OLD1".into();
    rig.track_paid("card", "OLD", 10).await;
    for _ in 0..8 {
        rig.once_after("1 hour").await;
    }
    app.answers(204);
    for new in ["A", "B", "C"] {
        rig.track_paid("card", new, 1).await;
        rig.once().await;
        assert_eq!(rig.line("select count(*) from reconciler.deliveries").await, "1");
    }
    assert_eq!(app.data("OLD1").len(), 9);
}

#[tokio::test]
async fn resend_repeats_an_event_under_its_id_or_hastens_it() {
    let mut rig = Rig::new().await;
    rig.track_paid("card", "OLD", 1).await;
    rig.once().await;
    rig.cli(&["resend", "OLD1"]).await.failed(1, "no [callback]");
    rig.pass_time("2 days").await;
    let app = App::start(&mut rig, 204).await;
    rig.track_paid("card", "NEW", 2).await;
    rig.once().await;
    assert!(rig.cli(&["resend", "--since", "1h"]).await.ok().says("Done: 2."));
    rig.once().await;
    let ids = Vec::from_iter(app.attempts.lock().unwrap().iter().map(|(id, ..)| id.clone()));
    assert_eq!((ids.len(), std::collections::BTreeSet::from_iter(ids).len()), (4, 2));

    app.answers(503);
    app.retry_after.store(600, Ordering::SeqCst);
    rig.cli(&["resend", "OLD1"]).await.ok();
    rig.once().await;
    app.answers(204);
    assert!(rig.cli(&["resend", "OLD1"]).await.ok().says("is due now"));
    rig.once().await;
    assert_eq!((app.data("OLD1").len(), app.told("OLD1")), (2, vec!["transaction.success".into()]));
}
