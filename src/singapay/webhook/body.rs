//! The body of each webhook. A field that we were not told, or do not keep, is null and not left
//! out: to a Laravel handler a missing key is an exception.

use chrono::SecondsFormat;
use serde_json::{Value, json};

use super::signature::normalised;
use crate::model::{
    JAKARTA, Time,
    description::{MoneyIn, MoneyOut, WebhookShape},
    details::Details,
    money::Amount,
    transaction::Transaction,
    webhook::Body,
};

/// Above this, JavaScript rounds a number before it checks the signature.
const LARGEST_NUMBER: u64 = (1 << 53) - 1;

struct Told<'a> {
    row: &'a Transaction,
    details: &'a Details,
}

/// `resent_at` is set when a person has asked for it. A handler that drops a body that it has seen
/// then takes this one.
pub fn body(
    shape: WebhookShape,
    row: &Transaction,
    details: &Details,
    resent_at: Option<Time>,
) -> Body {
    let told = Told { row, details };
    let mut body = match shape {
        WebhookShape::MoneyIn(product) => told.money_in(product),
        WebhookShape::MoneyOut(product) => told.money_out(product),
    };
    if let Some(at) = resent_at {
        body["resent_at"] = at.to_rfc3339_opts(SecondsFormat::Millis, true).into();
    }
    normalised(body)
}

impl Told<'_> {
    fn money_in(&self, product: MoneyIn) -> Value {
        let (report, details) = (&self.row.report, self.details);
        // Singapay gives a QRIS no time of payment, and handlers parse this one.
        let paid_at = report.finished_at.or(self.row.settled_at);
        let (amount, total) = (report.reported_amount, details.gross.or(report.reported_amount));
        let own_id = report.singapay_id.as_ref().map(|it| id(it.as_str()));
        let merchants_reference =
            details.merchant_reff_no.as_ref().or(self.row.terms.merchant_reference.as_ref());
        let vendor = details.provider.as_deref().map(|it| it.trim_start_matches("EWALLET_"));
        let (event, r#type, method, mut transaction, info) = match product {
            MoneyIn::Va => (
                "va-transaction",
                "va",
                "va",
                json!({
                    "transaction_id": report.singapay_id, "reff_no": details.merchant_reff_no,
                    "amount": self.money(amount), "amount_type": null, "tip": null,
                }),
                json!({
                    "va_number": details.va_number, "va_name": null,
                    "bank": {
                        "bank_code": details.provider, "short_name": null, "number": null,
                        "swift_code": null,
                    },
                    "fees": {
                        "name": details.fee_name, "amount": report.fee.map(figure),
                        "currency": self.currency(),
                    },
                }),
            ),
            MoneyIn::Qris => (
                "qris-acquirer-transaction",
                "qris",
                "qris",
                json!({
                    "id": own_id, "reff_no": details.reff_no,
                    "merchant_reff_no": details.merchant_reff_no, "amount": self.number(amount),
                    "tip": self.number(less(total, amount)), "total_amount": self.number(total),
                }),
                json!({
                    "qr_string": details.qr_string,
                    "payment_event_id": details.payment_event_id.as_deref().map(id),
                }),
            ),
            MoneyIn::Ewallet => (
                "ewallet-native-transaction",
                "ewallet",
                "ewallet",
                json!({
                    // Here alone `reff_no` is the merchant's, and `amount` is net.
                    "id": own_id, "reff_no": merchants_reference,
                    "merchant_reff_no": merchants_reference,
                    "ewallet_vendor": vendor, "total_amount": self.number(total),
                    "amount": self.number(details.net.or(less(amount, report.fee)).or(amount)),
                }),
                json!({
                    "vendor_reference_no": details.vendor_reference_no,
                    "payment_event_id": details.payment_event_id.as_deref().map(id),
                }),
            ),
            MoneyIn::Link => (
                "payment-link-transaction",
                "pl",
                "payment_link",
                json!({"reff_no": details.reff_no, "amount": self.money(amount), "tip": null}),
                json!({"payment_link": {
                    "id": details.link_id.as_deref().map(id), "reff_no": details.merchant_reff_no,
                    "total_amount": details.link_amount.or(amount).map(figure),
                    "payment_date":
                        paid_at.map(|at| at.to_rfc3339_opts(SecondsFormat::Micros, true)),
                    "title": null, "payment_url": null, "status": null, "max_usage": null,
                    "current_usage": null, "expired_at": null, "account_id": null,
                }}),
            ),
        };
        let processed_at = details.processed_at.or(paid_at).map(in_jakarta);
        transaction["type"] = r#type.into();
        transaction["status"] = "paid".into();
        transaction["post_timestamp"] = details.posted_at.or(paid_at).map(in_jakarta).into();
        transaction["processed_timestamp"] = processed_at.clone().into();
        let mut payment = json!({"method": method, "additional_info": info});
        if product == MoneyIn::Ewallet {
            payment["vendor"] = vendor.into();
        }
        json!({
            "status": 200, "success": true, "event": event, "timestamp": processed_at,
            "data": {
                "transaction": transaction,
                "customer": {"id": null, "name": null, "email": null, "phone": null},
                "payment": payment,
            },
        })
    }

    fn money_out(&self, product: MoneyOut) -> Value {
        let (report, details) = (&self.row.report, self.details);
        let (net, fee) = (self.money(report.reported_amount), self.money(report.fee));
        let (event, mut data) = match product {
            MoneyOut::Bank => (
                "disbursement",
                json!({
                    "net_amount": net, "fee": fee, "notes": null,
                    "bank": {
                        "code": details.provider, "name": null, "account_name": null,
                        "account_number": null,
                    },
                }),
            ),
            MoneyOut::Ewallet => (
                "ewallet-topup",
                json!({
                    // Singapay's pages disagree on which pair it sends.
                    "amount": net, "fee_amount": fee, "net_amount": net, "fee": fee,
                    "ewallet":
                        {"code": details.provider, "customer_name": null, "customer_number": null},
                }),
            ),
            MoneyOut::Qris => (
                "qris-issuer",
                json!({
                    "net_amount": net, "fee": fee, "qr_data": null, "qr_code": null,
                    "type": details.qris_type, "scope": details.qris_scope,
                }),
            ),
        };
        let milliseconds = |at: Option<Time>| json!(at.map(|at| at.timestamp_millis().to_string()));
        data["transaction_id"] = json!(report.singapay_id);
        data["reference_number"] = json!(self.row.terms.reference);
        data["transaction_status"] =
            json!({"code": report.singapay_status, "desc": details.status_description});
        data["post_timestamp"] = milliseconds(details.posted_at);
        data["processed_timestamp"] = milliseconds(details.processed_at);
        data["gross_amount"] = self.money(details.gross);
        data["balance_after"] = self.money(details.balance_after);
        if product == MoneyOut::Bank && report.fee.is_some() {
            data["fee"]["name"] = json!(details.fee_name);
        }
        let (code, message) = if details.status.moved_money() {
            ("SP000", "Successfully")
        } else {
            data["failed_code"] = json!(report.failure_code);
            data["failed_reason"] = json!(report.failure_reason);
            data["processed_timestamp"] = "".into();
            ("SP001", "Transaction Failure")
        };
        json!({"response_code": code, "response_message": message, "event": event, "data": data})
    }

    fn currency(&self) -> &str {
        self.details.foreign_currency.as_deref().unwrap_or("IDR")
    }

    fn money(&self, amount: Option<Amount>) -> Value {
        amount.map(|amount| json!({"value": figure(amount), "currency": self.currency()})).into()
    }

    /// As `money`, with whole rupiah as a number.
    fn number(&self, amount: Option<Amount>) -> Value {
        let mut money = self.money(amount);
        if let Some(whole) = amount.filter(|amount| amount.0.is_integer()) {
            money["value"] = id(&whole.0.normalize().to_string());
        }
        money
    }
}

/// As text, for a fraction is not written alike in every language.
fn figure(amount: Amount) -> String {
    format!("{:.2}", amount.0)
}

fn less(whole: Option<Amount>, part: Option<Amount>) -> Option<Amount> {
    whole?
        .0
        .checked_sub(part?.0)
        .filter(|rest| !rest.is_sign_negative() || rest.is_zero())
        .map(Amount)
}

/// A number, if every language reads it back as it is written.
fn id(text: &str) -> Value {
    let number =
        text.parse().ok().filter(|it: &u64| *it <= LARGEST_NUMBER && it.to_string() == text);
    number.map_or_else(|| text.into(), Value::from)
}

fn in_jakarta(time: Time) -> String {
    time.with_timezone(&JAKARTA).format("%d %b %Y %H:%M:%S").to_string()
}
