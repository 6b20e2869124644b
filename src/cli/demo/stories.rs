//! The demo's transactions, and what the simulator says of each.

use std::time::Duration;

use chrono::Utc;
use serde_json::{Value, json};

use super::shop;
use crate::model::kind::Kind;

pub const INVOICE_AGE: Duration = Duration::from_secs(3600);

pub struct Story {
    pub kind: Kind,
    pub reference: &'static str,
    pub amount: &'static str,
    pub plot: &'static str,
    /// The simulator's answers; for an invoice, the statuses of its list's entries.
    script: Value,
}

pub fn stories() -> Vec<Story> {
    let story =
        |kind, reference, amount, plot, script| Story { kind, reference, amount, plot, script };
    let bad_gateway = json!({"http": 502, "body": "<html>Bad Gateway</html>"});
    vec![
        story(Kind::Card, "CARD-1001", "250000", "paid", json!(["success"])),
        story(
            Kind::Card,
            "CARD-1002",
            "480000",
            "paid Rp 48.000",
            json!([{"status": "success", "amount": 48000}]),
        ),
        story(Kind::Va, "VA-2001", "1200000", "paid later", json!(["pending", "success"])),
        story(
            Kind::Disbursement,
            "PAYOUT-3001",
            "5000000",
            "HTTP 502, then paid",
            json!([bad_gateway, "pending", "success"]),
        ),
        story(
            Kind::EwalletPayout,
            "TOPUP-4001",
            "150000",
            "account closed",
            json!(["pending", "failed"]),
        ),
        story(
            Kind::QrisPayout,
            "QRPAY-5001",
            "35000",
            "not found at first",
            json!([{"http": 404, "code": "SP009"}, "success"]),
        ),
        story(Kind::Qris, "6001", "27500", "never scanned", json!(["pending", "expired"])),
        story(Kind::Ewallet, "7001", "89000", "paid", json!(["success"])),
        story(Kind::VaNumber, "7000000000008001", "750000", "paid", json!(["paid"])),
        story(Kind::VaNumber, "7000000000008002", "320000", "never paid", json!([])),
        story(
            Kind::PaymentLink,
            "INVOICE-9001",
            "99000",
            "paid on the second try",
            json!(["failed", "paid"]),
        ),
    ]
}

pub fn scenario(stories: &[Story]) -> Value {
    let (mut transactions, mut payments) = (Vec::new(), Vec::new());
    let paid_at = Utc::now() - INVOICE_AGE / 2;
    for Story { kind, reference, amount, script, .. } in stories {
        if kind.is_invoice() {
            for status in script.as_array().into_iter().flatten() {
                payments.push(json!({
                    "kind": kind, "id": payments.len() + 1, "reference": reference,
                    "amount": amount, "status": status,
                    "created_at": paid_at, "processed_at": paid_at,
                }));
            }
        } else {
            transactions.push(
                json!({"kind": kind, "reference": reference, "amount": amount, "script": script}),
            );
        }
    }
    payments.push(json!({
        "kind": Kind::PaymentLink, "id": payments.len() + 1, "reference": shop::ORDER,
        "amount": shop::TOTAL, "status": "paid", "created_at": paid_at, "processed_at": paid_at,
    }));
    json!({"transactions": transactions, "payments": payments})
}
