//! What a resent webhook says, as a handler in PHP hears it.

use crate::support::{php::Php, shop::*, *};

async fn shop_with(php: &Php, more: &str) -> Shop {
    let shop = Shop::open().await;
    let (reading, _) = SETTINGS.split_once("write.success").unwrap();
    shop.settings(&format!(
        "{reading}write.success = {{ action = 'webhook', status = 'SUKSES' }}
         write.failed = {{ action = 'webhook', status = 'GAGAL' }}
         [source.webhook]
         url = 'https://shop.example/in?shop=2&x=a%20b'
         payout_url = 'https://shop.example/out'
         send_to = 'http://{}'
         {more}",
        php.address
    ));
    shop
}

fn money(value: &str) -> Value {
    json!({"value": value, "currency": "IDR"})
}

#[tokio::test]
async fn php_verifies_each_shape_and_finds_no_personal_detail() {
    let php = Php::start("handler.php", &[]).await;
    let shop = shop_with(&php, "max_age = '7000d'").await;
    let (at, jakarta) = ("2026-03-04T02:00:01Z", "04 Mar 2026 09:00:01");
    let awkward = "ORD/7 \"é\" \\ \u{2028}\u{1}\u{7f}😀";
    let singles = [
        ("va", "V1", "success"),
        ("qris", "61", "success"),
        ("ewallet", "9007199254740993", "success"),
        ("disbursement", awkward, "success"),
        ("ewallet_payout", "P2", "failed"),
        ("qris_payout", "P3", "success"),
    ];
    for ((kind, reference, status), id) in singles.into_iter().zip(1..) {
        shop.order(id, kind, reference, "-6000d", "", "MENUNGGU").await;
        shop.scenario(json!({"transactions": [{"kind": kind, "reference": reference, "amount": 50000,
            "script": [status], "merchant_reference": format!("{awkward}\0"), "processed_at": at}]}))
            .await;
    }
    shop.order(7, VA, "7007", "-1h", "1d", "MENUNGGU").await;
    shop.pay_with(VA, "7007", "-30m", json!({"merchant_reference": "CUSTOMER-42"})).await;
    shop.order(8, LINK, "LINK-8", "-1h", "", "MENUNGGU").await;
    shop.pay(LINK, "LINK-8", "-30m").await;
    let mut log = shop.once().await.stderr;
    // A QRIS has no time of payment, so its wait counts from when it was heard of.
    assert_eq!(php.heard().len(), 7);
    log += &shop.once_after("10 minutes").await.stderr;

    let heard = php.heard();
    let with = |pointer: &str, value: Value| {
        let found = heard.iter().find(|it| it["body"].pointer(pointer) == Some(&value));
        found.unwrap_or_else(|| panic!("no {pointer} is {value}: {heard:#?}"))["body"].clone()
    };
    assert_eq!(heard.len(), 8);
    for one in &heard {
        let path =
            if one["body"]["response_code"].is_string() { "out" } else { "in?shop=2&x=a%20b" };
        assert_eq!(
            (&one["is_normalised"], &one["url"]),
            (&json!(true), &json!(format!("shop.example/{path}")))
        );
        assert!(
            one["by"].as_str().unwrap().starts_with("singapay-reconciler singapay-reconciler/")
        );
    }
    let name = format!("{awkward}\0");
    assert_eq!(
        with("/data/transaction/transaction_id", json!("V1")),
        json!({"status": 200, "success": true, "event": "va-transaction", "timestamp": jakarta, "data": {
            "transaction": {"transaction_id": "V1", "reff_no": name, "type": "va", "status": "paid",
                "amount": money("50000.00"), "amount_type": null, "tip": null, "post_timestamp": "04 Mar 2026 08:59:59", "processed_timestamp": jakarta},
            "customer": {"id": null, "name": null, "email": null, "phone": null},
            "payment": {"method": "va", "additional_info": {"va_number": "7000000000000001", "va_name": null,
                "bank": {"bank_code": "BRI", "short_name": null, "number": null, "swift_code": null},
                "fees": {"name": "Service Fee", "amount": "1000.50", "currency": "IDR"}}}}})
    );
    assert_eq!(
        with("/event", json!("ewallet-topup")),
        json!({"response_code": "SP001", "response_message": "Transaction Failure", "event": "ewallet-topup", "data": {
            "transaction_id": shop.line("select singapay_id from reconciler.transactions where reference = 'P2'").await,
            "reference_number": "P2", "transaction_status": {"code": "06", "desc": "failed"},
            "ewallet": {"code": "DANA", "customer_name": null, "customer_number": null},
            "post_timestamp": "1772589599000", "processed_timestamp": "", "balance_after": null,
            "amount": money("50000.00"), "fee_amount": money("1000.50"),
            "net_amount": money("50000.00"), "fee": money("1000.50"), "gross_amount": money("51000.50"),
            "failed_code": "51", "failed_reason": "Account closed"}})
    );
    let info = "/data/payment/additional_info";
    for (event, pointer, value) in [
        ("qris-acquirer-transaction", "/data/transaction/id".into(), json!(61)),
        (
            "qris-acquirer-transaction",
            "/data/transaction/tip".into(),
            json!({"value": 0, "currency": "IDR"}),
        ),
        ("qris-acquirer-transaction", "/data/transaction/amount/value".into(), json!(50000)),
        ("ewallet-native-transaction", "/data/transaction/reff_no".into(), json!(name)),
        ("ewallet-native-transaction", "/data/payment/vendor".into(), json!("DANA")),
        ("disbursement", "/data/bank/name".into(), json!(null)),
        ("qris-issuer", "/data/qr_code".into(), json!(null)),
        ("qris-acquirer-transaction", "/data/transaction/reff_no".into(), json!("SP-61")),
        ("ewallet-native-transaction", "/data/transaction/id".into(), json!("9007199254740993")),
        ("ewallet-native-transaction", "/data/transaction/amount".into(), money("48999.50")),
        ("ewallet-native-transaction", "/data/transaction/ewallet_vendor".into(), json!("DANA")),
        ("va-transaction", "/data/transaction/reff_no".into(), json!("CUSTOMER-42")),
        ("va-transaction", format!("{info}/va_number"), json!("7007")),
        ("payment-link-transaction", format!("{info}/payment_link/reff_no"), json!("LINK-8")),
        ("payment-link-transaction", "/data/transaction/reff_no".into(), json!("ATTEMPT-2")),
        ("disbursement", "/data/reference_number".into(), json!(awkward)),
        ("qris-issuer", "/data/reference_number".into(), json!("P3")),
    ] {
        let is_it = |it: &&Value| {
            it["body"]["event"] == event && it["body"].pointer(&pointer) == Some(&value)
        };
        assert!(heard.iter().any(|it| is_it(&it)), "{event}: {pointer} is not {value}");
    }
    let link = with("/event", json!("payment-link-transaction"));
    for key in
        ["title", "payment_url", "status", "max_usage", "current_usage", "expired_at", "account_id"]
    {
        assert_eq!(link.pointer(&format!("{info}/payment_link/{key}")), Some(&Value::Null));
    }
    assert_eq!(with("/event", json!("disbursement"))["response_message"], "Successfully");
    let stored = "select t::text || coalesce(convert_from(webhook_body, 'utf8'), '') from reconciler.transactions t
                  union all select p::text from reconciler.payments p";
    let everything = format!("{heard:?}{log}{}", shop.line(stored).await);
    for private in ["Contoh", "9900112233", "080000112233", "000201010212", "sim-secret"] {
        assert!(!everything.contains(private), "{private} in {everything}");
    }
}

#[tokio::test]
async fn money_in_is_signed_by_its_accounts_credential_and_money_out_by_the_merchants() {
    let php = Php::start("handler.php", &[]).await;
    let branch = "after = '0s'
        [[singapay.credentials]]
        accounts = ['BRANCH']
        client_id = 'branch'
        client_secret = 'branch-secret'
        api_key = 'branch-key'";
    let shop = shop_with(&php, branch).await;
    shop.scenario(json!({"credentials": [
        {"client_id": "sim-client", "client_secret": "sim-secret", "api_key": "sim-key"},
        {"client_id": "branch", "client_secret": "branch-secret", "api_key": "branch-key", "accounts": ["BRANCH"]},
    ]}))
    .await;
    shop.everything_is("success").await;
    shop.sql("insert into orders (id, kind, number, account) values (1, 'va', 'A', 'BRANCH'), (2, 'disbursement', 'B', 'BRANCH')").await;
    shop.once().await;
    let mut signers = Vec::from_iter(
        php.heard().iter().map(|it| format!("{} {}", it["body"]["event"], it["partner"])),
    );
    signers.sort();
    assert_eq!(signers, [r#""disbursement" "sim-key""#, r#""va-transaction" "branch-key""#]);
}
