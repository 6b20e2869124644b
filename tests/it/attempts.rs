//! Each reference that an order has named is followed to its own end.

use crate::support::{shop::*, *};

const OPEN: &str = "MENUNGGU";

async fn retry(shop: &Shop, reference: &str) {
    shop.sql(format!("update orders set word = 'MENUNGGU', number = '{reference}'")).await;
}

#[tokio::test]
async fn an_expired_attempt_that_turns_paid_after_the_retry_is_a_conflict() {
    for word in [OPEN, "SUKSES"] {
        let shop = Shop::open().await;
        shop.order(1, "qris", "101", "-10m", "", OPEN).await;
        shop.script(&[
            ("qris", "101", json!(["expired", "success"])),
            ("qris", "102", json!(["pending"])),
        ])
        .await;
        shop.once().await;
        assert_eq!(shop.words().await, ["KADALUARSA"]);
        retry(&shop, "102").await;
        shop.mark(1, word).await;
        shop.once_after("10s").await;
        shop.once_after("2 hours").await;
        assert_eq!(shop.words().await, [format!("{word} conflict")]);
        assert_eq!(shop.states().await[0], "101 success conflict");
    }
}

#[tokio::test]
async fn an_overwritten_attempt_is_still_followed_and_its_money_holds_back_a_failure() {
    for kind in ["card", "disbursement"] {
        let shop = Shop::open().await;
        shop.order(1, kind, "A", "-1m", "", OPEN).await;
        shop.script(&[(kind, "A", json!(["pending", "success"])), (kind, "B", json!(["failed"]))])
            .await;
        shop.once().await;
        retry(&shop, "B").await;
        assert_eq!(shop.once().await.events("source_edited")[0]["previous_reference"], "A");
        shop.once_after("10s").await;
        shop.once_after("1 minute").await;
        assert_eq!(shop.states().await, ["A success conflict", "B failed conflict"]);
        assert_eq!(shop.words().await, ["MENUNGGU conflict conflict"]);

        shop.cli(&["resolve", "B", "--status", "success", "--note", "A paid it"]).await.ok();
        assert_eq!(shop.words().await, ["SUKSES booked 1 conflict"]);
    }
}

#[tokio::test]
async fn an_overwritten_attempt_that_is_still_open_delays_a_failure_by_one_check() {
    let shop = Shop::open().await;
    shop.order(1, "card", "A", "-1m", "", OPEN).await;
    shop.script(&[("card", "A", json!(["pending"])), ("card", "B", json!(["failed"]))]).await;
    shop.once().await;
    retry(&shop, "B").await;
    for span in ["0s", "10s", "10s"] {
        shop.once_after(span).await;
    }
    assert_eq!(shop.words().await, ["GAGAL"]);
    assert_eq!(shop.states().await, ["A pending", "B failed"]);
}

#[tokio::test]
async fn a_va_that_an_order_has_moved_away_from_is_still_watched() {
    let shop = Shop::open().await;
    shop.order(1, VA, "BRI", "-1h", "1d", OPEN).await;
    shop.once().await;
    retry(&shop, "BCA").await;
    shop.once_after("10s").await;
    shop.pass_time("1 hour").await;
    shop.pay(VA, "BRI", "0s").await;
    shop.once_after("10s").await;
    shop.once_after("2 days").await;
    assert_eq!(shop.states().await, ["BCA expired conflict", "BRI success conflict"]);
    assert_eq!(shop.words().await, ["MENUNGGU conflict conflict"]);
}

#[tokio::test]
async fn an_overwritten_reference_that_singapay_never_knew_ends_quietly() {
    let mut shop = Shop::open().await;
    shop.order(1, "card", "SLIP", "-1m", "", OPEN).await;
    shop.script(&[("card", "B", json!(["success"]))]).await;
    shop.once().await;
    retry(&shop, "B").await;
    for span in ["10s", "1 hour"] {
        assert!(shop.once_after(span).await.events("needs_review").is_empty());
    }
    let asked = shop.requests("inquiry").await.len();
    shop.once_after("2 days").await;
    assert_eq!((asked, shop.requests("inquiry").await.len()), (4, 4));
    assert_eq!(shop.events().await, ["B success reconciler"]);
    assert_eq!(shop.cli(&["status", "--json"]).await.json()["groups"].as_array().unwrap().len(), 1);

    shop.set("retention.keep", "1d");
    shop.once().await;
    assert_eq!(shop.states().await, [""; 0]);
}

#[tokio::test]
async fn a_reference_that_was_put_on_the_wrong_row_goes_to_the_right_one() {
    let shop = Shop::open().await;
    shop.order(1, "card", "A", "-1m", "", OPEN).await;
    shop.order(2, "card", "B", "-1m", "", OPEN).await;
    shop.script(&[("card", "A", json!(["pending", "success"])), ("card", "B", json!(["pending"]))])
        .await;
    shop.once().await;
    shop.sql("update orders set number = case id when 1 then 'B' else 'A' end").await;
    shop.once_after("1 minute").await;
    assert_eq!(shop.words().await, [OPEN, "SUKSES booked 1"]);
}

#[tokio::test]
async fn a_new_attempt_at_an_old_order_is_checked_like_any_new_transaction() {
    let shop = Shop::open().await;
    shop.everything_is("pending").await;
    shop.order(1, "card", "FIRST", "-2d", "", OPEN).await;
    shop.order(2, "card", "", "-2d", "", OPEN).await;
    shop.script(&[("card", "FIRST", json!(["failed"]))]).await;
    shop.once().await;
    shop.sql("update orders set word = 'MENUNGGU', number = 'NEW-' || id").await;
    shop.order(3, "card", "IMPORTED", "-2d", "", OPEN).await;
    shop.once_after("10s").await;
    shop.once_after("10s").await;
    let soon = "select reference, review_reason, next_check_at < now() + interval '1 minute'
                from reconciler.transactions where status = 'pending' order by 1";
    assert_eq!(shop.lines(soon).await, ["IMPORTED overdue f", "NEW-1 t", "NEW-2 t"]);
}

#[tokio::test]
async fn a_row_of_ours_that_the_app_gives_up_on_is_followed_for_a_day() {
    let shop = Shop::open().await;
    shop.track(&[
        ("disbursement", "GOES-THROUGH", json!(["pending", "pending", "pending", "success"])),
        ("card", "NEVER-ENDS", json!(["pending"])),
        ("card", "FAILS", json!(["pending", "failed"])),
        ("qris", "1", json!(["pending", "expired", "success"])),
        (VA, "V", json!([])),
    ])
    .await;
    shop.once().await;
    shop.sql("update reconciler.transactions set status = case when kind = 'card' then 'failed' else 'cancelled' end").await;
    shop.once_after("1 minute").await;
    shop.once_after("2 hours").await;
    shop.pay(VA, "V", "0s").await;
    shop.once_after("2 hours").await;
    shop.once_after("1 day").await;
    assert_eq!(
        shop.lines("select reference, status, review_reason, attempts, next_check_at from reconciler.transactions where kind <> 'va_number' order by 1").await,
        ["1 cancelled conflict 3", "FAILS failed 2", "GOES-THROUGH cancelled conflict 4", "NEVER-ENDS failed 5"]
    );
    assert_eq!(shop.states().await[4], "V cancelled conflict");
}

#[tokio::test]
async fn a_paid_row_that_is_put_back_is_not_booked_again_on_the_same_money() {
    // With its account spelled out or changed, or after retention has forgotten our row.
    for (kind, account, keep) in [
        (VA, "'MAIN'", "400d"),
        (LINK, "'SUB'", "400d"),
        ("card", "'MAIN'", "400d"),
        (VA, "null", "1d"),
    ] {
        let mut shop = Shop::open().await;
        shop.set("retention.keep", keep);
        shop.everything_is("success").await;
        shop.order(1, kind, "N", "-1h", "9d", OPEN).await;
        shop.pay_with(if kind == LINK { LINK } else { VA }, "N", "-5m", json!({"account": "MAIN"}))
            .await;
        shop.once().await;
        shop.once_after("2 days").await;
        shop.sql(format!("update orders set word = 'MENUNGGU', account = {account}")).await;
        shop.once_after("10s").await;
        shop.once_after("10s").await;
        assert_eq!(shop.words().await, ["MENUNGGU booked 1 conflict"], "{kind} {account} {keep}");
    }
}

#[tokio::test]
async fn an_order_that_moves_to_a_used_number_does_not_take_what_was_paid_there_before() {
    let shop = Shop::open().await;
    shop.order(1, VA, "FIRST", "-3d", "1d", OPEN).await;
    shop.order(2, VA, "POOLED", "-2d", "-1d", OPEN).await;
    shop.order(3, VA, "MISTYPED", "-3h", "1d", OPEN).await;
    shop.once().await;
    shop.pay(VA, "POOLED", "-30m").await;
    shop.pay(VA, "ITS-OWN", "-30m").await;
    shop.sql(
        "update orders set number = case id when 1 then 'POOLED' else 'ITS-OWN' end where id <> 2",
    )
    .await;
    shop.once_after("10s").await;
    assert_eq!(shop.words().await, ["MENUNGGU conflict", "KADALUARSA", "SUKSES booked 1"]);
}

#[tokio::test]
async fn an_earlier_attempt_that_is_flagged_or_unanswered_holds_back_a_failure() {
    let shop = Shop::open().await;
    shop.order(1, VA, "SHORT", "-1h", "1h", OPEN).await;
    shop.order(2, LINK, "UNREAD", "-1h", "1h", OPEN).await;
    shop.pay_with(VA, "SHORT", "-5m", json!({"amount": 51000})).await;
    shop.scenario(json!({"faults": [{"kind": LINK, "reply": {"http": 500}}]})).await;
    shop.everything_is("failed").await;
    shop.once().await;
    shop.sql("update orders set kind = 'card', number = 'CARD-' || id").await;
    for _ in 0..3 {
        shop.once_after("10s").await;
    }
    assert_eq!(shop.words().await, ["MENUNGGU amount_mismatch conflict", OPEN]);

    shop.scenario(json!({"faults": []})).await;
    shop.once_after("30 minutes").await;
    shop.once_after("10s").await;
    assert_eq!(shop.words().await[1], "GAGAL");
}
