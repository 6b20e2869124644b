//! Rows and records that do not mean what they seem to.

use crate::{
    support::{shop::*, *},
    webhooks::{RESEND, open},
};

#[tokio::test]
async fn a_date_ends_with_its_day_and_an_expiry_before_the_order_is_none() {
    // A zone in which it is now about noon.
    let zones = ["UTC", "Asia/Dhaka", "Pacific/Auckland", "America/Chicago"];
    for r#type in ["date", "text"] {
        let mut shop = Shop::open().await;
        let zone = format!(
            "select zone from unnest(array{}) as zone order by abs(extract(hour from now() at time zone zone) - 12) limit 1",
            format!("{zones:?}").replace('"', "'")
        );
        let zone = shop.line(&zone).await;
        shop.set("source.0.time_zone", &zone);
        shop.set("source.0.read.expires_at", "due");
        shop.sql(format!(
            "alter table orders add due {type};
             insert into orders (id, number, made, due)
             select n, n, now() - interval '3 days', (now() at time zone '{zone}')::date - n from generate_series(0, 1) n"
        ))
        .await;
        shop.once().await;
        assert_eq!(shop.words().await, ["MENUNGGU", "KADALUARSA"], "{type}");
    }

    let shop = Shop::open().await;
    shop.order(1, VA, "1", "-1h", "-7h", "MENUNGGU").await;
    shop.order(2, VA, "2", "-1h", "-1h", "MENUNGGU").await;
    shop.sql("update orders set ends = made where id = 2; insert into orders (id, number, ends) values (3, '3', 'epoch')").await;
    shop.sql("insert into reconciler.transactions (kind, reference, amount, expires_at) values ('payment_link', '4', 50000, 'epoch')").await;
    assert!(shop.cli(&["check"]).await.ok().says("3 rows expire no later than they were made"));
    assert_eq!(shop.once().await.events("expiry_ignored").len(), 1);
    assert_eq!(shop.states().await, ["1 pending", "2 pending", "3 pending", "4 pending"]);
    shop.pay(VA, "1", "0s").await;
    shop.sql("delete from orders where id = 3; delete from reconciler.transactions where reference > '2'").await;
    shop.once_after("1 minute").await;
    assert_eq!(shop.words().await[0], "SUKSES booked 1");
}

#[tokio::test]
async fn a_payout_is_not_settled_from_an_older_payout_with_the_same_reference() {
    let payouts = [
        ("disbursement", "success", "-3d"),
        ("ewallet_payout", "failed", "-11h"),
        ("qris_payout", "success", "-3d"),
        // A row in the wrong time zone is this far out.
        ("disbursement", "success", "-9h"),
    ];
    let conflict = "MENUNGGU conflict";
    for (is_dated, words) in [
        (true, [conflict, conflict, conflict, "SUKSES booked 1"]),
        (false, ["SUKSES booked 1", "GAGAL", "SUKSES booked 1", "SUKSES booked 1"]),
    ] {
        let shop = Shop::open().await;
        if !is_dated {
            shop.settings(&SETTINGS.replace(r#"created_at = "made", "#, ""));
        }
        for ((kind, status, at), id) in payouts.into_iter().zip(1..) {
            shop.order(id, kind, &format!("P{id}"), "0s", "", "MENUNGGU").await;
            shop.scenario(json!({"transactions": [{"kind": kind, "reference": format!("P{id}"),
                "amount": 50000, "script": [status], "processed_at": moment(at)}]}))
                .await;
        }
        shop.once().await;
        assert_eq!(shop.words().await, words);
        assert_eq!(shop.cli(&["show", "P1"]).await.ok().says("it is another payout"), is_dated);
    }
}

#[tokio::test]
async fn an_earlier_attempt_keeps_its_rechecks_whatever_the_order_does_next() {
    let put_back = "word = 'MENUNGGU'";
    for (expiry, first_step, recheck_between) in [
        ("status = 'KADALUARSA'", put_back, false),
        ("status = 'KADALUARSA'", put_back, true),
        ("action = 'none'", "number = null", false),
        ("action = 'none'", "number = null", true),
    ] {
        let shop = Shop::open().await;
        shop.settings(&SETTINGS.replace("status = \"KADALUARSA\"", expiry));
        shop.script(&[("qris", "201", json!(["expired"])), ("qris", "202", json!(["pending"]))])
            .await;
        shop.order(1, "qris", "201", "-1h", "", "MENUNGGU").await;
        shop.once().await;
        shop.sql(format!("update orders set {first_step}")).await;
        shop.once_after(if recheck_between { "2 hours" } else { "4 seconds" }).await;
        shop.sql("update orders set number = '202'").await;
        shop.once().await;
        shop.script(&[("qris", "201", json!(["success"]))]).await;
        shop.once_after(if recheck_between { "23 hours" } else { "61 minutes" }).await;
        assert_eq!(
            shop.states().await[0],
            "201 success conflict",
            "{first_step}, {recheck_between}"
        );
    }
}

#[tokio::test]
async fn an_expired_order_that_is_put_back_with_a_later_expiry_is_open_again() {
    let shop = Shop::open().await;
    for id in 1..=6 {
        shop.order(id, if id == 2 { LINK } else { VA }, &id.to_string(), "-2d", "-1d", "MENUNGGU")
            .await;
    }
    shop.once().await;
    assert_eq!(shop.words().await, ["KADALUARSA"; 6]);
    // The app may take two steps over it. Order 6 gets no later expiry.
    shop.sql("update orders set word = 'MENUNGGU', ends = case when id < 4 then now() + '1h' when id = 4 then now() + '9 days' else ends end").await;
    shop.once().await;
    shop.sql("update orders set ends = now() + '1h' where id = 5").await;
    shop.once().await;
    assert_eq!(shop.words().await[..5], ["MENUNGGU"; 5]);
    for (kind, number) in [(VA, "1"), (LINK, "2"), (VA, "4"), (VA, "5")] {
        shop.pay(kind, number, "0s").await;
    }
    shop.once_after("2 hours").await;
    let paid = "SUKSES booked 1";
    assert_eq!(shop.words().await, [paid, paid, "KADALUARSA", paid, paid, "MENUNGGU conflict"]);

    // One that was paid is not booked again.
    shop.sql("update orders set word = 'MENUNGGU', ends = now() + '1h' where id = 1").await;
    shop.once().await;
    assert_eq!(shop.words().await[0], "MENUNGGU booked 1 conflict");
}

#[tokio::test]
async fn a_row_is_known_by_its_key_within_where_and_two_with_one_key_are_skipped() {
    let shop = Shop::open().await;
    shop.settings(&format!("{SETTINGS}where = 'branch = 1'"));
    shop.everything_is("success").await;
    shop.sql(
        "alter table orders drop constraint orders_pkey, add branch int;
         insert into orders (branch, id, kind, number, word) values
             (1, 1, 'qris', '11', 'MENUNGGU'), (2, 1, 'qris', '21', 'MENUNGGU'),
             (2, 2, 'qris', '22', 'GAGAL'), (1, 2, 'va_number', '12', 'MENUNGGU'), (3, 2, 'qris', '32', 'SUKSES'),
             (1, 3, 'qris', '13', 'MENUNGGU'), (1, 3, 'qris', '14', 'MENUNGGU')",
    )
    .await;
    shop.pay(VA, "12", "0s").await;
    let skipped = shop.once().await.events("row_skipped");
    assert!(skipped.len() == 1 && skipped[0]["key"] == "3", "{skipped:?}");
    assert!(shop.once_after("1 minute").await.events("row_skipped").is_empty());
    assert_eq!(shop.states().await, ["11 success", "12 success"]);
    let changed = "select number from orders where paid_by is not null order by 1";
    assert_eq!(shop.lines(changed).await, ["11", "12"]);

    shop.sql("update orders set id = 4 where number = '14'").await;
    shop.once().await;
    assert_eq!(shop.lines(changed).await, ["11", "12", "13", "14"]);
}

#[tokio::test]
async fn overdue_counts_from_an_invoices_expiry_and_is_never_said_of_a_closed_order() {
    let shop = Shop::open().await;
    shop.everything_is("pending").await;
    shop.order(1, VA, "1", "-24h 10s", "-10s", "MENUNGGU").await;
    shop.order(2, VA, "2", "-3d", "7d", "MENUNGGU").await;
    shop.order(3, VA, "3", "-2h", "", "MENUNGGU").await;
    shop.order(4, "qris", "4", "-2h", "", "MENUNGGU").await;
    shop.order(5, "qris", "5", "-3d", "", "MENUNGGU").await;
    shop.order(6, VA, "6", "-3d", "", "MENUNGGU").await;
    let flagged =
        "select reference from reconciler.transactions where review_reason = 'overdue' order by 1";
    shop.once().await;
    assert_eq!(shop.lines(flagged).await, ["5", "6"]);
    shop.sql("update orders set word = case when id = 4 then 'GAGAL' else 'BATAL' end where id in (3, 4, 5)").await;
    for span in ["1 second", "23 hours", "2 days"] {
        shop.once_after(span).await;
        assert_eq!(shop.lines(flagged).await, ["6"]);
    }
}

#[tokio::test]
async fn an_order_that_the_apps_own_timer_closed_gets_its_webhook_once_it_is_renewed() {
    let writes =
        "write.expired = { action = 'none', status = 'KADALUARSA' }\nalso_closed = ['TUTUP']";
    let (shop, _handler) = open(&format!("{RESEND}\n{writes}")).await;
    for id in 1..=3 {
        shop.order(id, VA, &id.to_string(), "-2d", "-1d", "MENUNGGU").await;
    }
    for step in [
        "word = word",
        "word = case id when 2 then 'TUTUP' else 'KADALUARSA' end",
        "word = 'MENUNGGU' where id = 3",
        "word = 'MENUNGGU', ends = now() + '1h'",
    ] {
        shop.sql(format!("update orders set {step}")).await;
        shop.once().await;
    }
    for number in ["1", "2", "3"] {
        shop.pay(VA, number, "0s").await;
    }
    shop.once_after("11 minutes").await;
    assert_eq!(shop.words().await, ["SUKSES booked 1"; 3]);
}
