//! What `resolve` refuses to guess.

use crate::support::{shop::*, *};

async fn resolve(shop: &Shop, arguments: &str) -> Finished {
    let arguments = format!("resolve {arguments} --note checked");
    shop.cli(&Vec::from_iter(arguments.split(' '))).await
}

#[tokio::test]
async fn a_name_that_fits_two_rows_in_any_way_lists_both_and_changes_neither() {
    let shop = Shop::open().await;
    shop.everything_is("success").await;
    shop.order(1042, VA, "7000", "-1h", "1d", "MENUNGGU").await;
    shop.order(7, "qris", "1042", "-1h", "", "MENUNGGU").await;
    shop.order(8, LINK, "INV-7", "-1h", "1d", "MENUNGGU").await;
    shop.once().await;
    let before = shop.events().await;
    for (name, other) in [("1042", "7000"), ("INV-7", "payment_link")] {
        let listed = resolve(&shop, &format!("{name} --status expired")).await;
        assert!(listed.failed(1, "2 transactions match").says(other));
        for command in ["show", "recheck", "resend"] {
            shop.cli(&[command, name]).await.failed(1, "2 transactions match");
        }
    }
    assert_eq!(shop.events().await, before);
    resolve(&shop, "1042 --kind va_number --status expired").await.ok();
    assert_eq!(shop.words().await, ["SUKSES booked 1", "MENUNGGU", "KADALUARSA"]);
}

#[tokio::test]
async fn a_bulk_resolve_never_ends_a_payout_that_singapay_calls_pending() {
    let shop = Shop::open().await;
    shop.everything_is("pending").await;
    for (id, kind) in (1..).zip(["qris", "qris", "disbursement", "ewallet_payout"]) {
        shop.order(id, kind, &id.to_string(), "-3d", "", "MENUNGGU").await;
    }
    shop.once().await;
    let preview = resolve(&shop, "--review overdue --status failed").await.ok();
    for text in ["Singapay says 03", "Singapay says open", "Rp 100.000", "Selected: 2. Left: 2."] {
        assert!(preview.says(text), "{text}: {preview:#?}");
    }
    for selection in [
        "--review overdue --status failed",
        "--kind disbursement --status cancelled",
        "--since 9d --status expired",
    ] {
        resolve(&shop, &format!("{selection} --yes")).await.ok();
    }
    assert_eq!(shop.words().await, ["GAGAL", "GAGAL", "MENUNGGU overdue", "MENUNGGU overdue"]);
    resolve(&shop, "3 --status failed").await.ok();
    assert_eq!(shop.words().await[2], "GAGAL");
}

#[tokio::test]
async fn a_bulk_success_needs_a_payment_and_the_name_of_its_flag() {
    let shop = Shop::open().await;
    shop.script(&[("qris", "1", json!(["pending"]))]).await;
    shop.order(1, "qris", "1", "-3d", "", "MENUNGGU").await;
    shop.order(2, VA, "2", "-1h", "1d", "MENUNGGU").await;
    shop.pay_with(VA, "2", "-30m", json!({"amount": 49000})).await;
    shop.order(3, "disbursement", "3", "-1h", "", "MENUNGGU").await;
    for id in [4, 5] {
        shop.order(id, VA, "7000", "-1h", "1d", "MENUNGGU").await;
    }
    shop.pay(VA, "7000", "-30m").await;
    shop.once().await;
    let before = shop.words().await;
    assert_eq!(
        before[..4],
        ["MENUNGGU overdue", "MENUNGGU amount_mismatch", "MENUNGGU not_found", "MENUNGGU conflict"]
    );
    let preview = resolve(&shop, "--review --status success").await.ok();
    assert!(
        preview.says("(Singapay says open)") && preview.says("Singapay says paid, Rp 49.000"),
        "{preview:#?}"
    );
    for selection in
        ["--review", "--since 9d", "--review overdue", "--review not_found", "--review conflict"]
    {
        resolve(&shop, &format!("{selection} --status success --yes")).await.ok();
        assert_eq!(shop.words().await, before, "{selection}");
    }
    resolve(&shop, "--review amount_mismatch --status success --yes").await.ok();
    assert_eq!(shop.words().await[1], "SUKSES booked 1");
}

#[tokio::test]
async fn a_bulk_success_does_not_give_one_short_payment_to_two_orders() {
    let shop = Shop::open().await;
    for id in 1..=2 {
        shop.order(id, VA, "7000", "-1h", "1d", "MENUNGGU").await;
    }
    shop.pay_with(VA, "7000", "-30m", json!({"amount": 49000})).await;
    shop.once().await;
    resolve(&shop, "--review amount_mismatch --status success --yes").await.ok();
    assert_eq!(shop.words().await, ["MENUNGGU amount_mismatch"; 2]);
}
