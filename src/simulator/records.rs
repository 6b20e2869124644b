//! One transaction, in the shape of its kind. Every name and number here is invented.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use chrono::{DateTime, SecondsFormat, TimeDelta, Utc};
use rust_decimal::Decimal;
use serde_json::{Number, Value, json};

use super::scenario::{Kind, Reply};

const PAYEE: &str = "Penerima Contoh";
pub const FEE: Decimal = Decimal::from_parts(100_050, 0, 0, false, 2);

pub fn money(value: Decimal, currency: &str) -> Value {
    let decimals = value.scale().max(2) as usize;
    json!({"value": format!("{value:.decimals$}"), "currency": currency})
}

/// Singapay sends some ids and amounts as numbers.
pub fn number(text: &str) -> Value {
    text.parse::<Number>().map_or_else(|_| text.into(), Value::Number)
}

pub fn record(kind: Kind, reference: &str, reply: &Reply, now: DateTime<Utc>) -> Value {
    let reference = reply.reference.as_deref().unwrap_or(reference);
    let status = reply.status.as_deref().unwrap_or("pending");
    let (amount, currency) =
        (reply.amount.unwrap_or_default(), reply.currency.as_deref().unwrap_or("IDR"));
    let gross = amount.saturating_add(FEE);
    let now = reply.processed_at.unwrap_or(now);
    let (name, posted) = (&reply.merchant_reference, now - TimeDelta::seconds(2));
    let processed = (status != "pending").then(|| now.timestamp_millis().to_string());
    let money_in = |paid: &'static str, open: &'static str| match status {
        "success" => paid,
        "pending" => open,
        other => other,
    };

    match kind {
        Kind::Card => {
            let at = |when: bool| when.then(|| now.to_rfc3339_opts(SecondsFormat::Micros, true));
            json!({
                "transaction_id": reference, "reference_no": "ORDER",
                "amount": number(&amount.to_string()), "currency": reply.currency,
                "status": status, "card_masked": "400000******0002",
                "completed_at": at(status == "success"), "failed_at": at(status == "failed"),
            })
        }
        Kind::Va | Kind::VaNumber | Kind::PaymentLink => json!({
            "transaction_id": reference, "account": {"name": "Toko Contoh", "id": 41},
            "bank_code": "BRI", "va_number": "7000000000000001",
            "status": money_in("paid", "unpaid"), "amount": money(amount, currency),
            "fees": [{"name": "Service Fee", "amount": FEE, "currency": currency}],
            "merchant_reff_no": name, "post_timestamp": posted.timestamp_millis(),
            "processed_timestamp": processed,
        }),
        Kind::Qris | Kind::Ewallet => {
            // Expiry shows in `status_computed` alone.
            let computed = money_in("paid", "open");
            json!({
                "id": number(reference),
                "status": if computed == "expired" { "open" } else { computed },
                "status_computed": computed,
                "amount": amount, "total_amount": number(&amount.to_string()),
                "currency": reply.currency,
                "reff_no": format!("SP-{reference}"), "merchant_reff_no": name,
                "ewallet_vendor": (kind == Kind::Ewallet).then_some("DANA"),
                "merchant_fee": (kind == Kind::Ewallet).then_some(FEE),
                "vendor_fee": (kind == Kind::Qris).then_some(300),
                "our_margin": (kind == Kind::Qris).then_some(50),
                "processed_timestamp": processed.filter(|_| kind == Kind::Ewallet),
            })
        }
        Kind::Disbursement | Kind::EwalletPayout | Kind::QrisPayout => {
            let code = match status {
                "success" => "00",
                "pending" => "03",
                "refunded" => "04",
                "cancelled" => "05",
                "failed" => "06",
                code => code,
            };
            let (net, fee) = if kind == Kind::EwalletPayout {
                ("amount", "fee_amount")
            } else {
                ("net_amount", "fee")
            };
            let id = BuildHasherDefault::<DefaultHasher>::new().hash_one(reference);
            let mut data = json!({
                "transaction_id": format!("7{id:026}"), "reference_number": reference,
                "transaction_status": {"code": code, "desc": status},
                net: money(amount, currency), fee: money(FEE, currency),
                "gross_amount": money(gross, currency), "processed_timestamp": processed,
                "post_timestamp": posted.timestamp_millis().to_string(),
            });
            match kind {
                Kind::Disbursement => {
                    data["bank"] = json!({
                        "code": "BNI", "account_name": PAYEE,
                        "account_number": reply.account_number.as_deref().unwrap_or("9900112233"),
                    })
                }
                Kind::EwalletPayout => {
                    data["ewallet"] = json!({
                        "code": "DANA", "customer_name": PAYEE, "customer_number": "080000112233",
                    })
                }
                Kind::QrisPayout => data["qr_data"] = "000201010212".into(),
                _ => {}
            }
            if code == "06" {
                data["failed_code"] = "51".into();
                data["failed_reason"] = "Account closed".into();
            }
            data
        }
    }
}
