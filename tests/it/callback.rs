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

const SECRET: &str = "whsec_YSB0ZXN0IGtleSwgYW5kIG5vIG90aGVy";
const HANG: u16 = 0;

/// The merchant's app. It verifies every delivery with the public library.
#[derive(Default)]
pub struct App {
    answer: AtomicU16,
    /// Each attempt's id and body, and whether it was accepted.
    attempts: Mutex<Vec<(String, Value, bool)>>,
}

impl App {
    pub async fn start(rig: &mut Rig, answer: u16) -> Arc<Self> {
        let app = Arc::new(Self { answer: answer.into(), ..Self::default() });
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        rig.set("callback.url", &format!("http://{}/hook", listener.local_addr().unwrap()));
        rig.set("callback.secret", SECRET);
        let shared = app.clone();
        let receive = move |headers: HeaderMap, body: Bytes| async move {
            Webhook::new(SECRET).unwrap().verify(&body, &headers).unwrap();
            let answer = shared.answer.load(Ordering::SeqCst);
            let attempt = (
                headers["webhook-id"].to_str().unwrap().into(),
                serde_json::from_slice(&body).unwrap(),
                answer == 204,
            );
            shared.attempts.lock().unwrap().push(attempt);
            match StatusCode::from_u16(answer) {
                Ok(status) => status,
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
