//! Following the merchant's rows as they appear, change and leave.

use crate::{
    sources::{PAYMENTS, theirs, with_payments},
    support::*,
};

#[tokio::test]
async fn rows_are_found_whenever_they_commit_or_get_a_reference() {
    let rig = with_payments(0).await;
    let _daemon = rig.daemon().await;
    let late = rig.holding("insert into payments (id, ref) values (1, 'LATE')").await;
    rig.sql("insert into payments (id, ref) values (2, null), (3, 'PROMPT')").await;
    rig.until_settled(1).await;
    late.commit().await.unwrap();
    rig.sql("update payments set ref = 'NAMED' where id = 2").await;
    rig.until_settled(3).await;
    assert_eq!(theirs(&rig).await, ["paid 1"; 3]);
}

#[tokio::test]
async fn a_row_that_cannot_be_read_is_named_once_and_stops_no_other() {
    let rig = with_payments(8).await;
    rig.sql(
        "update payments set method = 'cheque' where id = 1; update payments set total = 'banyak' where id = 2;
         update payments set total = '-5' where id = 3; update payments set ref = repeat('x', 9000) where id = 4;
         update payments set ref = 'R6' where id = 7; update payments set ref = null where id = 8",
    )
    .await;
    let mut skipped: Vec<_> =
        rig.once().await.events("row_skipped").iter().map(|line| line["key"].to_string()).collect();
    skipped.sort();
    assert_eq!(skipped.concat(), r#""1""2""3""4""7""#);
    assert!(rig.once().await.events("row_skipped").is_empty());
    assert_eq!(rig.states().await, ["R5 success", "R6 success"]);

    rig.sql("update payments set method = 'card', total = '50000', ref = 'R' || id where state = 'open'").await;
    rig.once().await;
    assert_eq!(theirs(&rig).await, ["paid 1"; 8]);
}

#[tokio::test]
async fn a_row_that_another_hand_ends_is_left_alone() {
    let rig = with_payments(5).await;
    rig.everything_is("pending").await;
    rig.once().await;
    rig.sql("update payments set state = (array['paid', 'expired', 'failed', 'failed'])[id] where id < 5; delete from payments where id = 5").await;
    rig.once_after("1 minute").await;
    rig.everything_is("success").await;
    rig.script(&[("disbursement", "R4", json!(["failed"]))]).await;
    assert_eq!(rig.once_after("1 minute").await.events("needs_review").len(), 3);

    assert_eq!(
        rig.states().await,
        [
            "R1 success",
            "R2 success conflict",
            "R3 success conflict",
            "R4 failed",
            "R5 success conflict"
        ]
    );
    assert_eq!(theirs(&rig).await, ["paid 0", "expired 0", "failed 0", "failed 0"]);
    assert_eq!(
        rig.requests("inquiry").await.iter().filter(|seen| seen.reference == "R1").count(),
        1
    );

    // The flag ends when their row is put right, or when a person says so.
    rig.sql("update payments set state = 'paid' where id = 2").await;
    rig.cli(&["resolve", "R3", "--status", "success", "--note", "recovered by hand"]).await.ok();
    assert!(rig.once_after("1 hour").await.events("needs_review").is_empty());
    assert_eq!(rig.states().await[1..3], ["R2 success", "R3 success"]);
}

#[tokio::test]
async fn a_later_word_for_paid_is_adopted_as_success() {
    let mut rig = with_payments(1).await;
    rig.set("source.0.also_success", "shipped, done");
    rig.everything_is("pending").await;
    rig.once().await;
    rig.sql("update payments set state = 'shipped'").await;
    rig.once_after("1 minute").await;
    assert_eq!(rig.events().await, ["R1 success source:payments"]);
}

#[tokio::test]
async fn a_row_that_is_edited_during_the_request_is_not_settled_on_its_old_values() {
    let rig = with_payments(3).await;
    rig.scenario(json!({"faults": [{"call": "inquiry", "times": 3, "reply": {"delay_ms": 3000}}]}))
        .await;
    rig.script(&[("disbursement", "NEW", json!(["failed"]))]).await;
    let run = Process::start(&mut rig.command(&["run", "--once"]));
    rig.until_requests("inquiry", 3).await;
    rig.sql("update payments set ref = 'NEW' where id = 1; update payments set total = '90000' where id = 2; update payments set ref = null where id = 3").await;
    run.finish().await.ok();
    assert_eq!(theirs(&rig).await, ["open 0"; 3]);

    rig.once_after("10s").await;
    assert_eq!(
        rig.states().await,
        [
            "NEW failed conflict",
            "R1 success conflict",
            "R2 pending amount_mismatch",
            "R3 pending invalid"
        ]
    );
    rig.sql("update payments set total = '50000', ref = 'R' || id where id > 1").await;
    rig.once_after("10s").await;
    assert_eq!(theirs(&rig).await, ["open 0", "paid 1", "paid 1"]);
}

#[tokio::test]
async fn a_row_that_is_opened_again_is_a_new_transaction_or_a_conflict() {
    let rig = with_payments(2).await;
    rig.script(&[("disbursement", "R1", json!(["failed"]))]).await;
    rig.once().await;
    rig.sql("update payments set state = 'open', ref = case id when 1 then 'RETRY' else ref end")
        .await;
    rig.once_after("10s").await;
    rig.once_after("10s").await;
    assert_eq!(rig.states().await, ["R1 failed", "R2 success conflict", "RETRY success"]);
    assert_eq!(theirs(&rig).await, ["paid 1", "open 1"]);
}

#[tokio::test]
async fn a_transaction_that_is_tracked_already_is_linked_to_its_row() {
    let rig = with_payments(1).await;
    rig.settings("");
    rig.track_paid("disbursement", "R", 1).await;
    rig.once().await;
    rig.settings(PAYMENTS);
    rig.once().await;
    assert_eq!(
        (theirs(&rig).await, rig.states().await),
        (vec!["paid 1".into()], vec!["R1 success".into()])
    );
}

#[tokio::test]
async fn retention_does_not_forget_a_write_while_their_row_is_pending_again() {
    let mut rig = with_payments(1).await;
    rig.set("retention.keep", "1d");
    rig.once().await;
    rig.sql("update payments set state = 'open'").await;
    rig.once().await;
    rig.cli(&["resolve", "R1", "--status", "success", "--note", "booked already"]).await.ok();
    rig.once_after("2 days").await;
    rig.once().await;
    assert_eq!(theirs(&rig).await, ["open 1"]);
}

#[tokio::test]
async fn skipped_rows_are_shown_and_follow_corrected_settings() {
    let rig = with_payments(3).await;
    let undated = PAYMENTS.replace(r#", created_at = "made""#, "");
    rig.sql("update payments set method = 'va_number'; update payments set method = 'cheque' where id = 3").await;
    rig.settings(&undated);
    rig.cli(&["check"]).await.failed(1, "3 of 3 pending rows would be skipped; row 1: a va_number");
    rig.once().await;
    assert_eq!(rig.cli(&["status", "--json"]).await.json()["rows_skipped"], 3);

    rig.sql("update payments set state = 'void' where id = 3").await;
    for (settings, flag) in [(PAYMENTS, ""), (&undated, " invalid"), (PAYMENTS, "")] {
        rig.settings(settings);
        rig.once().await;
        assert_eq!(rig.states().await, [format!("R1 pending{flag}"), format!("R2 pending{flag}")]);
    }
    assert_eq!(rig.cli(&["status", "--json"]).await.json()["rows_skipped"], 0);
}
