//! Whose a payment is, among all the orders that a merchant has on one VA number or link.

use crate::support::{shop::*, *};

const OPEN: &str = "MENUNGGU";

#[tokio::test]
async fn an_expired_order_never_takes_the_payment_of_one_that_was_paid_before_the_first_start() {
    let shop = Shop::open().await;
    shop.order(1, VA, "V", "-10d", "-9d", OPEN).await;
    shop.order(2, VA, "V", "-5d", "-4d", "SUKSES").await;
    shop.pay(VA, "V", "-4d 23h").await;
    for span in ["0s", "2 hours", "2 days"] {
        shop.once_after(span).await;
    }
    shop.order(3, VA, "V", "0s", "1d", OPEN).await;
    shop.once_after("1 minute").await;
    assert_eq!(shop.words().await, ["KADALUARSA", "SUKSES", OPEN]);

    // Nor once the row that owns it has been archived.
    shop.sql("delete from orders where id = 2").await;
    shop.cli(&["recheck", "INV-1"]).await.ok();
    shop.once_after("1 minute").await;
    assert_eq!(shop.words().await, ["KADALUARSA", OPEN]);
}

#[tokio::test]
async fn a_row_in_a_word_that_the_settings_do_not_name_may_have_been_paid() {
    let shop = Shop::open().await;
    for (id, kind) in [(1, VA), (3, LINK)] {
        shop.order(id, kind, "APART", "-10d", "-9d", OPEN).await;
        shop.order(id + 1, kind, "APART", "-5d", "-4d", "DIKIRIM").await;
        shop.pay(kind, "APART", "-4d 23h").await;
    }
    shop.order(5, VA, "TOGETHER", "-5h", "5h", OPEN).await;
    shop.order(6, VA, "TOGETHER", "-4h", "5h", "DIKIRIM").await;
    shop.pay(VA, "TOGETHER", "-3h").await;
    shop.once().await;
    assert_eq!(
        shop.words().await,
        ["KADALUARSA", "DIKIRIM", "KADALUARSA", "DIKIRIM", "MENUNGGU conflict", "DIKIRIM"]
    );
}

#[tokio::test]
async fn the_name_on_a_payment_is_the_vas_and_never_expires_an_order() {
    let shop = Shop::open().await;
    let named = async |number, at, name: &str| {
        shop.pay_with(VA, number, at, json!({"merchant_reference": name})).await
    };
    shop.order(1, VA, "CUSTOMER", "-3h", "-1h", OPEN).await;
    named("CUSTOMER", "-2h", "CUSTOMER-42").await;
    // With no end to the window, a new name is a doubt, and one that the VA has borne is none.
    shop.order(2, VA, "NEW-NAME", "-3h", "", OPEN).await;
    named("NEW-NAME", "-2h", "SOMEBODY").await;
    named("OLD-NAME", "-40d", "CUSTOMER-43").await;
    shop.order(3, VA, "OLD-NAME", "-3h", "", OPEN).await;
    shop.pay(VA, "OLD-NAME", "-2h").await;
    // A VA named after its first order does not give that order the second's payment.
    shop.order(4, VA, "FIRST", "-5h", "5h", OPEN).await;
    shop.order(5, VA, "FIRST", "-4h", "5h", OPEN).await;
    named("FIRST", "-3h", "INV-4").await;
    shop.order(6, VA, "NEWEST", "-5h", "-1h", OPEN).await;
    shop.order(7, VA, "NEWEST", "-4h", "5h", OPEN).await;
    named("NEWEST", "-3h", "INV-7").await;
    shop.once().await;
    let (paid, doubt) = ("SUKSES booked 1", "MENUNGGU conflict");
    assert_eq!(shop.words().await, [paid, doubt, paid, doubt, doubt, "KADALUARSA", paid]);
}

#[tokio::test]
async fn a_second_payment_is_nobodys_and_is_reported_once() {
    let shop = Shop::open().await;
    shop.order(1, VA, "V", "-181d", "-180d", OPEN).await;
    shop.once().await;
    shop.order(2, VA, "V", "-1h", "1d", OPEN).await;
    let second = [shop.pay(VA, "V", "-20m").await, shop.pay(VA, "V", "-10m").await][1].clone();
    let unmatched = shop.once_after("10s").await.events("unmatched_payment");
    assert_eq!(shop.words().await, ["KADALUARSA", "SUKSES booked 1"]);
    assert_eq!((unmatched.len(), &unmatched[0]["singapay_id"]), (1, &json!("VA0000000002")));

    shop.change(second, json!({"status": "settled"})).await;
    shop.order(3, VA, "V", "0s", "1d", OPEN).await;
    assert!(shop.once_after("1 minute").await.events("unmatched_payment").is_empty());
    assert_eq!(shop.words().await, ["KADALUARSA", "SUKSES booked 1", OPEN]);
}

#[tokio::test]
async fn a_late_payment_goes_to_the_newest_order_for_a_week_on_a_va_and_for_good_on_a_link() {
    let shop = Shop::open().await;
    for (id, kind, number, made, ends) in [
        (1, VA, "WEEK", "-9d", "-8d"),
        (2, VA, "WEEK", "-7d", "-6d"),
        (3, VA, "LONGER", "-9d", "-8d"),
        (4, LINK, "LINK", "-90d", "-89d"),
    ] {
        shop.order(id, kind, number, made, ends, OPEN).await;
    }
    shop.once().await;
    for (kind, number) in [(VA, "WEEK"), (VA, "LONGER"), (LINK, "LINK")] {
        shop.pay(kind, number, "0s").await;
    }
    assert_eq!(shop.once_after("2 hours").await.events("unmatched_payment").len(), 1);
    assert_eq!(
        shop.words().await,
        ["KADALUARSA", "SUKSES booked 1", "KADALUARSA", "SUKSES booked 1"]
    );
}

#[tokio::test]
async fn an_order_that_was_seen_to_be_cancelled_does_not_dispute_the_next_ones_payment() {
    let shop = Shop::open().await;
    shop.order(1, VA, "V", "-1h", "1d", OPEN).await;
    shop.order(3, VA, "ALONE", "-1h", "1d", OPEN).await;
    shop.once().await;
    shop.sql("update orders set word = 'BATAL'").await;
    shop.once().await;
    shop.order(2, VA, "V", "0s", "1d", OPEN).await;
    shop.pay(VA, "V", "0s").await;
    shop.pay(VA, "ALONE", "0s").await;
    shop.once_after("10s").await;
    assert_eq!(shop.words().await, ["BATAL", "SUKSES booked 1", "BATAL conflict"]);
}

#[tokio::test]
async fn a_row_that_had_ended_when_the_order_came_does_not_dispute_what_is_paid_later() {
    let shop = Shop::open().await;
    shop.order(1, VA, "V", "-2d", "", "SUKSES").await;
    shop.order(2, VA, "V", "-1h", "1d", "BATAL").await;
    shop.order(3, VA, "V", "0s", "1d", OPEN).await;
    shop.once().await;
    shop.pass_time("5 minutes").await;
    shop.pay(VA, "V", "0s").await;
    shop.once().await;
    assert_eq!(shop.words().await, ["SUKSES", "BATAL", "SUKSES booked 1"]);
}

#[tokio::test]
async fn a_refund_is_written_only_to_the_order_that_it_must_be() {
    let mut shop = Shop::open().await;
    shop.set("source.0.write.refunded.status", "KEMBALI");
    for (id, number, word) in [(1, "KNOWN", "KEMBALI"), (3, "EITHER", "SUKSES")] {
        shop.order(id, VA, number, "-3h", "1h", OPEN).await;
        shop.order(id + 1, VA, number, "-2h", "2h", word).await;
    }
    shop.order(5, VA, "TWICE", "-3h", "1h", OPEN).await;
    for number in ["KNOWN", "EITHER", "TWICE"] {
        shop.pay_with(VA, number, "-1h", json!({"status": "refunded"})).await;
        shop.pay(VA, number, "-30m").await;
    }
    shop.once().await;
    let paid = "SUKSES booked 1";
    assert_eq!(shop.words().await, [paid, "KEMBALI", "MENUNGGU conflict", "SUKSES", paid]);

    // Both are paid, by one payment or the other, so a refund that comes later may be either's.
    shop.order(6, VA, "LATER", "-3h", "1h", OPEN).await;
    shop.order(7, VA, "LATER", "-2h", "2h", OPEN).await;
    let first = shop.pay(VA, "LATER", "-1h").await;
    shop.pay(VA, "LATER", "-30m").await;
    shop.once_after("10s").await;
    shop.change(first, json!({"status": "refunded"})).await;
    shop.once_after("10s").await;
    assert_eq!(shop.words().await[5..], ["SUKSES booked 1 conflict", paid]);
}

#[tokio::test]
async fn also_closed_names_words_that_mean_ended_and_unpaid() {
    let mut shop = Shop::open().await;
    shop.order(1, VA, "V", "-2h", "1d", "BATAL").await;
    shop.order(2, VA, "V", "-1h", "1d", OPEN).await;
    shop.pay(VA, "V", "-5m").await;
    shop.once().await;
    assert_eq!(shop.words().await, ["BATAL", "MENUNGGU conflict"]);

    for word in ["SUKSES", OPEN] {
        shop.set("source.0.also_closed", word);
        shop.cli(&["run"]).await.failed(2, "also_closed has");
    }
    shop.set("source.0.also_closed", "BATAL, DITOLAK");
    shop.once_after("1 hour").await;
    assert_eq!(shop.words().await, ["BATAL", "SUKSES booked 1"]);
}

#[tokio::test]
async fn white_space_around_a_number_or_an_account_is_ignored() {
    let shop = Shop::open().await;
    for (id, number) in (1..).zip(["7001 ", "7002\n", "\t7003\r\n", "\u{a0}7004", "7005"]) {
        shop.order(id, VA, number, "-3h", "-1h", OPEN).await;
        shop.pay_with(VA, &format!("700{id}"), "-2h", json!({"account": "MAIN"})).await;
    }
    shop.sql("update orders set account = 'MAIN ' where id = 5").await;
    shop.order(6, LINK, "L", "-3h", "-1h", OPEN).await;
    shop.pay(LINK, " L ", "-2h").await;
    // A rival is found however it is spelled.
    shop.order(7, VA, "7007", "-3h", "-1h", OPEN).await;
    shop.order(8, VA, " 7007 ", "-3h", "-1h", "SUKSES").await;
    shop.pay(VA, "7007", "-2h").await;
    shop.sql("insert into reconciler.transactions (kind, reference, expires_at) values ('va_number', ' ', now() - interval '1 hour')").await;
    shop.once().await;
    let words = shop.words().await;
    assert_eq!(words[..6], ["SUKSES booked 1"; 6]);
    assert_eq!(words[6..], ["MENUNGGU conflict", "SUKSES"]);
    assert!(shop.states().await.contains(&"  pending invalid".into()));
    assert!(shop.cli(&["show", "7002"]).await.ok().says("this order"));
}

#[tokio::test]
async fn a_row_dated_in_the_wrong_zone_is_asked_about_now_and_never_expired_over_its_payment() {
    let shop = Shop::open().await;
    shop.everything_is("pending").await;
    shop.sql(
        "insert into reconciler.transactions (kind, reference, amount, created_at, expires_at)
         select *, 50000, now() + interval '6 hours 30 minutes', now() + interval '8 hours'
         from (values ('disbursement', 'PAYOUT'), ('va_number', 'OURS')) as rows",
    )
    .await;
    shop.order(1, VA, "THEIRS", "6h 30m", "8h", OPEN).await;
    shop.pay(VA, "OURS", "-20m").await;
    shop.pay(VA, "THEIRS", "-20m").await;
    let warnings = shop.once().await.events("created_in_future");
    assert!(warnings[0]["error"].as_str().unwrap().contains("Asia/Jakarta"), "{warnings:?}");
    assert_eq!(shop.requests("inquiry").await.len(), 1);

    shop.once_after("9 hours").await;
    assert_eq!(
        shop.states().await,
        ["OURS pending conflict", "PAYOUT pending", "THEIRS pending conflict"]
    );
    // The person who accepts the payment is not then told that it is nobody's.
    shop.cli(&["resolve", "THEIRS", "--status", "success", "--note", "paid"]).await.ok();
    shop.cli(&["resolve", "OURS", "--status", "expired", "--note", "another's"]).await.ok();
    shop.once_after("1 hour").await;
    assert_eq!(shop.states().await, ["OURS expired", "PAYOUT pending", "THEIRS success"]);
    assert!(shop.cli(&["show", "THEIRS"]).await.ok().says("this order"));
}

#[tokio::test]
async fn a_row_that_breaks_an_expression_stops_no_other_number() {
    let shop = Shop::open().await;
    shop.settings(
        &SETTINGS
            .replace(r#""number""#, r#""(select id from attempts where order_id = orders.id)""#)
            .replace(r#""total""#, r#""paid_by::numeric""#)
            .replace(r#"columns = { paid_by = "singapay_id" }, "#, ""),
    );
    for id in 1..=6 {
        shop.order(id, VA, "", "-1h", "1h", OPEN).await;
        shop.pay(VA, &format!("700{id}"), "-5m").await;
    }
    shop.order(7, "card", "", "-1h", "", "SUKSES").await;
    shop.order(8, VA, "", "-1h", "1h", "SUKSES").await;
    shop.order(9, VA, "", "-1h", "1h", "SUKSES").await;
    shop.sql(
        "create table attempts as select id as order_id, '700' || least(id, 6) as id from orders where id not in (7, 8);
         insert into attempts values (7, 'A'), (7, 'B'), (8, 'C'), (8, 'D');
         update orders set paid_by = case id when 9 then 'banyak' else '50000' end",
    )
    .await;
    shop.once().await;
    let words = shop.words().await;
    assert_eq!(words[..5], ["SUKSES booked 1"; 5]);
    // Row 9 is on this one's number, and cannot be read.
    assert_eq!(words[5], "MENUNGGU conflict");
}

#[tokio::test]
async fn a_row_whose_kind_or_where_cannot_be_read_still_counts_on_its_number() {
    let fails = "1 / (id - 2) < 9";
    for settings in [
        SETTINGS.replace("pending = ", &format!("where = \"{fails}\"\npending = ")),
        SETTINGS
            .replace(r#"kind = "kind""#, &format!(r#"kind = "case when {fails} then kind end""#)),
    ] {
        for word in [OPEN, "SUKSES"] {
            let shop = Shop::open().await;
            shop.settings(&settings);
            shop.order(1, VA, "V", "-1h", "1h", OPEN).await;
            shop.order(2, VA, "V", "-1h", "1h", word).await;
            shop.order(3, VA, "OTHER", "-1h", "1h", OPEN).await;
            shop.pay(VA, "V", "-5m").await;
            shop.pay(VA, "OTHER", "-5m").await;
            shop.once().await;
            assert_eq!(shop.words().await, ["MENUNGGU conflict", word, "SUKSES booked 1"]);
        }
    }
}

#[tokio::test]
async fn a_source_that_cannot_be_searched_lands_on_the_numbers_that_have_a_payment() {
    let shop = Shop::open().await;
    shop.order(1, VA, "PAID", "-1h", "1h", OPEN).await;
    shop.order(2, VA, "UNPAID", "-1h", "1h", OPEN).await;
    let daemon = shop.daemon().await;
    shop.until("count(last_checked_at) = 2 from reconciler.transactions").await;
    shop.sql("alter table orders rename to gone").await;
    shop.pay(VA, "PAID", "0s").await;
    shop.until("count(last_error) = 1 from reconciler.transactions where reference = 'PAID'").await;
    assert_eq!(shop.line("select count(last_error) from reconciler.transactions").await, "1");
    shop.sql("alter table gone rename to orders").await;
    shop.until_settled(1).await;
    drop(daemon);
    assert_eq!(shop.words().await, ["SUKSES booked 1", OPEN]);
}

#[tokio::test]
async fn an_order_that_we_saw_being_marked_paid_lets_the_other_expire() {
    let shop = Shop::open().await;
    for (id, number, word) in [(1, "SEEN", OPEN), (3, "UNSEEN", "SUKSES")] {
        shop.order(id, VA, number, "-2h", "1h", OPEN).await;
        shop.order(id + 1, VA, number, "-1h", "1h", word).await;
    }
    shop.pay(VA, "UNSEEN", "-30m").await;
    shop.once().await;
    shop.pay(VA, "SEEN", "0s").await;
    shop.once_after("10s").await;
    let doubt = "MENUNGGU conflict";
    assert_eq!(shop.words().await, [doubt, doubt, OPEN, "SUKSES"]);
    shop.mark(2, "SUKSES").await;
    shop.once_after("10s").await;
    assert_eq!(shop.words().await, [OPEN, "SUKSES", OPEN, "SUKSES"]);
    shop.once_after("2 hours").await;
    assert_eq!(shop.words().await, ["KADALUARSA", "SUKSES", doubt, "SUKSES"]);
}

#[tokio::test]
async fn a_dispute_stays_watched_and_the_next_payment_ends_it() {
    let shop = Shop::open().await;
    for (id, kind) in [(1, VA), (3, LINK)] {
        shop.order(id, kind, "N", "-2h", "1d", OPEN).await;
        shop.order(id + 1, kind, "N", "-1h", "1d", OPEN).await;
        shop.pay(kind, "N", "-30m").await;
    }
    // Orders on one number need no name to be told apart.
    shop.sql("update orders set name = null").await;
    shop.once().await;
    assert_eq!(shop.words().await, ["MENUNGGU conflict"; 4]);
    shop.pay(VA, "N", "0s").await;
    shop.pay(LINK, "N", "0s").await;
    shop.once_after("10s").await;
    assert_eq!(shop.words().await, ["SUKSES booked 1"; 4]);
    assert_eq!(shop.line("select count(distinct paid_by) from orders").await, "4");
}

#[tokio::test]
async fn a_late_payment_that_the_app_credited_to_the_old_order_does_not_pay_the_new_one() {
    let shop = Shop::open().await;
    shop.order(1, VA, "V", "-2d", "-1d", OPEN).await;
    shop.order(2, VA, "V", "-1h", "1h", OPEN).await;
    shop.once().await;
    shop.pay(VA, "V", "0s").await;
    shop.mark(1, "SUKSES").await;
    shop.once_after("10s").await;
    shop.once_after("2 hours").await;
    assert_eq!(shop.words().await, ["SUKSES", "MENUNGGU conflict"]);
}

#[tokio::test]
async fn a_row_that_discovery_has_not_reached_counts_and_keeps_its_payment() {
    let shop = Shop::open().await;
    shop.order(1, VA, "V", "-3h", "-2h", OPEN).await;
    shop.order(9, VA, "KEEPS-THE-LIST-READ", "-1h", "1h", OPEN).await;
    let _daemon = shop.daemon().await;
    shop.until_settled(1).await;
    let turn = shop.holding("select from reconciler.sources for update").await;
    shop.order(2, VA, "V", "-1m", "1h", OPEN).await;
    shop.pay(VA, "V", "0s").await;
    shop.until("count(*) = 1 from reconciler.merchant_orders").await;
    drop(turn);
    shop.until_settled(2).await;
    assert_eq!(shop.words().await, ["KADALUARSA", "SUKSES booked 1", OPEN]);
}

#[tokio::test]
async fn a_long_history_of_paid_orders_is_shared_out_once() {
    let shop = Shop::open().await;
    shop.sql(
        "insert into orders (id, word, number, made)
         select n, 'SUKSES', 'V', now() - interval '10 minutes' * (2001 - n) from generate_series(1, 2000) n",
    )
    .await;
    let history =
        (1..=2000).map(|n| shop.payment(VA, "V", moment(&format!("-{}m", (2001 - n) * 10 - 2))));
    shop.scenario(json!({"payments": Vec::from_iter(history)})).await;
    shop.order(2001, VA, "V", "-1m", "1d", OPEN).await;
    shop.pay(VA, "V", "0s").await;
    shop.once().await;
    assert_eq!(shop.words().await[2000], "SUKSES booked 1");
    assert_eq!(
        shop.line("select count(*) filter (where owned), count(*) from reconciler.payments").await,
        "2001 2001"
    );

    shop.order(2002, VA, "V", "0s", "1d", OPEN).await;
    shop.pay(VA, "V", "0s").await;
    assert_eq!(shop.cost_after("10s").await.1, 1);
    assert_eq!(shop.words().await[2001], "SUKSES booked 1");
}

#[tokio::test]
async fn show_prints_a_payment_that_has_no_order() {
    let shop = Shop::open().await;
    shop.order(1, VA, "V", "-1h", "1h", OPEN).await;
    shop.pay_with(VA, "7009", "-5m", json!({"merchant_reference": "CUSTOMER-\u{1b}[2J"})).await;
    shop.once().await;
    for known_as in ["7009", "VA0000000001", "CUSTOMER-\u{1b}[2J"] {
        let shown = shop.cli(&["show", known_as]).await.ok();
        assert!(shown.says("VA0000000001") && shown.says("Rp 50.000") && shown.says("no order"));
    }
    let shown = shop.cli(&["show", "7009", "--json"]).await.ok().json();
    assert_eq!(shown["payments"][0]["record"]["reported_amount"], "50000.00");
    shop.cli(&["show", "7010"]).await.failed(1, "never tracked");
}

#[tokio::test]
async fn an_orders_window_follows_its_created_at() {
    let shop = Shop::open().await;
    shop.order(1, VA, "CORRECTED", "-1h", "1h", OPEN).await;
    shop.order(2, VA, "REUSED", "-1h", "1h", OPEN).await;
    shop.pay(VA, "CORRECTED", "-15h").await;
    shop.once().await;
    shop.pay(VA, "REUSED", "-30m").await;
    shop.sql("update orders set made = now() - interval '16 hours' * (2 - id)").await;
    shop.once_after("10s").await;
    assert_eq!(shop.words().await, ["SUKSES booked 1", OPEN]);
}

#[tokio::test]
async fn a_payment_for_a_closed_row_that_we_do_not_track_is_warned_about_once() {
    let shop = Shop::open().await;
    shop.order(1, VA, "V", "-3d", "-2d", "GAGAL").await;
    shop.order(2, VA, "V", "0s", "1d", OPEN).await;
    shop.pay(VA, "V", "-2d 5h").await;
    let warnings = shop.once().await.events("closed_order_paid");
    assert_eq!((warnings.len(), &warnings[0]["key"]), (1, &json!("1")));
    assert!(shop.once_after("1 hour").await.events("closed_order_paid").is_empty());
    assert_eq!(shop.words().await, ["GAGAL", OPEN]);
}
