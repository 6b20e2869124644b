//! The lists, with Singapay's filters and paging.

use chrono::{DateTime, NaiveDateTime, TimeDelta, Utc};
use serde_json::{Value, json};

use super::{
    records::{FEE, money, record},
    routes::Route,
    scenario::{Kind, Paging, Payment},
    world::World,
};

struct Row {
    id: u64,
    created: DateTime<Utc>,
    processed: Option<DateTime<Utc>>,
    json: Value,
}

/// The whole body of a list's page.
pub fn page(world: &World, route: &Route) -> Value {
    let in_account =
        |account: &Option<String>| account.as_ref().is_none_or(|account| *account == route.account);
    let mut rows: Vec<_> = match route.kind {
        Some(Kind::Qris) => {
            let scripts = world.transactions.values().filter(|scripted| {
                scripted.transaction.kind == Kind::Qris && in_account(&scripted.transaction.account)
            });
            scripts
                .map(|scripted| {
                    let (reference, created) =
                        (&scripted.transaction.reference, scripted.transaction.created_at);
                    Row {
                        id: reference.parse().unwrap_or(0),
                        created,
                        processed: None,
                        json: record(Kind::Qris, reference, &scripted.next(), created),
                    }
                })
                .collect()
        }
        kind => world
            .payments
            .values()
            .filter(|payment| Some(payment.kind) == kind && in_account(&payment.account))
            .map(row)
            .collect(),
    };
    let reach = world.now() - TimeDelta::days(365);
    rows.retain(|row| {
        row.created > reach
            && (route.reference.is_empty() || row.json["va_number"] == route.reference)
    });
    if !world.gateway.ignore_filters {
        rows.retain(|row| {
            route.query.iter().all(|(filter, value)| passes(row, route.kind, filter, value))
        });
    }
    let asked = |name| route.query.get(name).map(String::as_str);
    rows.sort_by_key(|row| {
        (row.processed.filter(|_| asked("sort_by") == Some("processed_timestamp")), row.id)
    });
    if asked("sort_order") != Some("asc") {
        rows.reverse();
    }

    let size = asked("per_page")
        .and_then(|size| size.parse().ok())
        .unwrap_or(25)
        .min(world.gateway.max_page_size.unwrap_or(100))
        .max(1);
    let (page, total) = (route.page.unwrap_or(1), rows.len());
    let data: Vec<_> = rows
        .into_iter()
        .skip((page - 1).saturating_mul(size))
        .take(size)
        .map(|row| row.json)
        .collect();
    let pages = total.div_ceil(size).max(1);
    let snake =
        json!({"total": total, "per_page": size, "current_page": page, "total_pages": pages});
    let mut body = json!({"status": 200, "success": true, "data": data});
    match world.gateway.paging {
        Paging::Camel => {
            body["pagination"] =
                json!({"total": total, "perPage": size, "currentPage": page, "totalPages": pages})
        }
        Paging::Snake => body["pagination"] = snake,
        Paging::Meta => body["meta"] = json!({"pagination": snake}),
        Paging::None => {}
    }
    body
}

fn row(payment: &Payment) -> Row {
    let Payment { id, reference, amount, status, created_at, .. } = payment;
    let processed =
        (!["unpaid", "pending"].contains(&status.as_str())).then_some(payment.processed_at);
    let json = match payment.kind {
        Kind::PaymentLink => json!({
            "id": id, "reff_no": format!("ATTEMPT-{id}"), "payment_link_reff_no": reference,
            "amount": amount,
            "status": if status == "expired" { "pending" } else { status },
            "status_computed": status,
            "created_at": created_at, "payment_date": processed, "processed_timestamp": processed,
        }),
        _ => json!({
            "transaction_id": format!("VA{id:010}"), "va_number": reference,
            "merchant_reff_no": payment.merchant_reference, "status": status,
            "amount": money(*amount, "IDR"), "total_amount": money(amount.saturating_add(FEE),
            "IDR"), "fees": {"name": "Service Fee", "amount": FEE},
            "post_timestamp": created_at.timestamp_millis(),
            "processed_timestamp": processed.map(|at| at.timestamp_millis().to_string()),
        }),
    };
    Row { id: *id, created: *created_at, processed, json }
}

/// An unknown filter is ignored. A time in another list's format matches nothing.
fn passes(row: &Row, kind: Option<Kind>, filter: &str, value: &str) -> bool {
    let field = row.json[filter].as_str().unwrap_or_default();
    let (name, end) = filter.rsplit_once('_').unwrap_or_default();
    let (time, bound) = match (kind, filter, name) {
        (_, "status", _) | (Some(Kind::VaNumber), "va_number", _) => return field == value,
        // On links this is the attempt's reference, not the merchant's.
        (Some(Kind::VaNumber), "merchant_reff_no" | "transaction_id", _)
        | (Some(Kind::PaymentLink), "reff_no", _) => return field.contains(value),
        (Some(Kind::VaNumber), _, "post_timestamp" | "processed_timestamp") => (
            if name == "post_timestamp" { Some(row.created) } else { row.processed },
            value.parse().ok().and_then(DateTime::from_timestamp_millis),
        ),
        (Some(Kind::PaymentLink), _, "created_at" | "payment_date" | "processed_timestamp") => (
            if name == "created_at" { Some(row.created) } else { row.processed },
            value.parse().ok(),
        ),
        (Some(Kind::Qris), _, "created_at") => {
            let jakarta = NaiveDateTime::parse_from_str(value, "%Y-%m-%d %H:%M:%S").ok();
            (
                Some(row.created),
                jakarta.and_then(|time| time.and_utc().checked_sub_signed(TimeDelta::hours(7))),
            )
        }
        _ => return true,
    };
    time.zip(bound).is_some_and(|(time, bound)| {
        if end == "to" {
            time.timestamp_millis() <= bound.timestamp_millis()
        } else {
            time >= bound
        }
    })
}
