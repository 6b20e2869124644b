//! Changes after a final status, and the QRIS list.

use crate::{
    callback::App,
    sources::{PAYMENTS, theirs, with_payments},
    support::*,
};

#[tokio::test]
async fn a_late_payment_and_a_refund_are_each_reported_once() {
    let mut rig = with_payments(4).await;
    let app = App::start(&mut rig, 204).await;
    rig.settings(&format!("{PAYMENTS}write.refunded.status = 'refunded'\n[polling]\nrecheck = {{ expired = ['5m', '1h', '1d'], success = ['1h', '1d'] }}"));
    rig.sql(
        "update payments set method = (array['qris', 'card', 'ewallet', 'card'])[id], ref = id",
    )
    .await;
    rig.script(&[
        ("qris", "1", json!(["expired", "expired", "success"])),
        ("card", "2", json!(["success", "refunded"])),
        ("ewallet", "3", json!(["expired", "success"])),
        ("card", "4", json!(["success", "failed"])),
    ])
    .await;
    rig.once().await;
    rig.sql("update payments set state = 'archived' where id = 3").await;
    for span in ["6 minutes", "1 hour", "2 hours", "2 days", "2 days"] {
        rig.once_after(span).await;
    }

    assert_eq!(theirs(&rig).await, ["paid 1", "refunded 1", "archived 0", "paid 1"]);
    assert_eq!(app.told("1"), ["transaction.expired", "transaction.success"]);
    assert_eq!(app.told("2"), ["transaction.success", "transaction.refunded"]);
    assert_eq!(app.told("3"), ["transaction.expired", "transaction.success conflict"]);
    assert_eq!(app.told("4"), ["transaction.success", "transaction.review conflict"]);
    assert_eq!(
        (
            rig.events().await.len(),
            rig.line("select count(next_check_at) from reconciler.transactions").await
        ),
        (8, "0".into())
    );
}

#[tokio::test]
async fn the_qris_list_answers_many_rows_and_inquiries_answer_the_rest() {
    let rig = Rig::new().await;
    let references: Vec<_> = (1..=250).map(|id| id.to_string()).collect();
    let scripts: Vec<_> = references
        .iter()
        .zip(["success", "expired", "pending"].iter().cycle())
        .map(|(id, status)| ("qris", id.as_str(), json!([status])))
        .collect();
    rig.track(&scripts).await;
    rig.track_paid("qris", "900", 1).await;
    rig.once().await;
    assert_eq!(
        rig.lines("select status, count(*) from reconciler.transactions group by 1 order by 1")
            .await,
        ["expired 83", "pending 83", "success 85"]
    );
    assert_eq!((rig.requests("list").await.len(), rig.requests("inquiry").await.len()), (3, 1));

    rig.scenario(json!({"faults": [{"call": "list", "reply": {"http": 404}}]})).await;
    rig.once_after("1 minute").await;
    assert_eq!((rig.requests("list").await.len(), rig.requests("inquiry").await.len()), (4, 84));
}

#[tokio::test]
async fn the_qris_list_answers_rows_whose_replica_died() {
    let rig = Rig::new().await;
    let references: Vec<_> = (1..=9).map(|id| id.to_string()).collect();
    rig.track(
        &references.iter().map(|id| ("qris", id.as_str(), json!(["success"]))).collect::<Vec<_>>(),
    )
    .await;
    rig.sql("update reconciler.transactions set revision = 1, lease = 1, not_before = now()").await;
    rig.once_after("10s").await;
    assert_eq!((rig.events().await.len(), rig.requests("inquiry").await.len()), (9, 0));
}
