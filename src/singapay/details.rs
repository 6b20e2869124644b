//! Reads what a resent webhook will need of a record.

use super::json::{Json, Object};
use crate::model::{
    answer::Record,
    description::{Description, MoneyIn, MoneyOut, WebhookShape},
    details::Details,
};

const LONGEST: usize = 1024;

/// `None` if Singapay sends no webhook for the record's status.
pub(super) fn read_details(
    data: &Object,
    described: &Description,
    record: &Record,
) -> Option<Box<Details>> {
    let status = record.status?;
    let shape = described.webhook_for(status)?;
    let field = |path: &str| match path.split_once('.') {
        Some((outer, inner)) => data.object(outer)?.get(inner),
        None => data.get(path),
    };
    let text = |paths: &[&str]| {
        let found = paths.iter().find_map(|path| field(path)?.text());
        found.filter(|text| text.len() <= LONGEST).map(String::from)
    };
    let money = |path| field(path).map(Json::money).and_then(|(amount, _)| amount);
    let only = |wanted: WebhookShape, paths: &[&str]| (shape == wanted).then(|| text(paths))?;
    let (qris, qris_payout) =
        (WebhookShape::MoneyIn(MoneyIn::Qris), WebhookShape::MoneyOut(MoneyOut::Qris));
    Some(Box::new(Details {
        status,
        status_description: text(&["transaction_status.desc"]),
        posted_at: data.time(&["post_timestamp", "created_at"]),
        processed_at: data.time(&["processed_timestamp"]),
        gross: record.gross_amount,
        net: money("net_amount"),
        balance_after: money("balance_after"),
        foreign_currency: record.foreign_currency.as_ref().map(ToString::to_string),
        fee_name: text(&["fees.name", "fee.name"])
            .or_else(|| Some(field("fees")?.array()?.first()?.object()?.text("name")?.into())),
        reff_no: text(&["reff_no"]),
        merchant_reff_no: text(&["payment_link_reff_no", "merchant_reff_no"]),
        provider: text(&[
            "ewallet_vendor",
            "ewallet.code",
            "bank_code",
            "bank.bank_code",
            "bank.code",
        ]),
        va_number: only(WebhookShape::MoneyIn(MoneyIn::Va), &["va_number"]),
        link_id: text(&["payment_link_id", "payment_link.id"]),
        link_amount: money("payment_link.total_amount"),
        // A payout's QR code is the payee's, and names them.
        qr_string: only(qris, &["qr_string", "qr_data"]),
        qris_type: only(qris_payout, &["type"]),
        qris_scope: only(qris_payout, &["scope"]),
        payment_event_id: text(&["payment_event_id"]),
        vendor_reference_no: text(&["vendor_reference_no"]),
    }))
}
