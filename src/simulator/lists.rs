//! The lists, with Singapay's filters and paging.

use chrono::{DateTime, NaiveDateTime, TimeDelta, Utc};
use serde_json::{Value, json};

use super::{
    records::{FEE, money, record},
    routes::Route,
    scenario::{Kind, Paging, Payment, Transaction},
    world::{Scripted, World},
};

#[derive(Clone, Copy)]
enum Row<'a> {
    /// A QRIS, an e-wallet payment or a disbursement.
    Scripted(&'a Scripted),
    Va(&'a Payment),
    Link(&'a Payment),
}

/// The whole body of a list's page.
pub fn page(world: &World, route: &Route) -> Value {
    let in_account =
        |account: &Option<String>| account.as_ref().is_none_or(|account| *account == route.account);
    let payments = world
        .payments
        .values()
        .filter(|payment| Some(payment.kind) == route.kind && in_account(&payment.account));
    let mut rows: Vec<_> = match route.kind {
        Some(kind @ (Kind::Qris | Kind::Ewallet | Kind::Disbursement)) => {
            (world.transactions.values())
                .filter(|Scripted { transaction: it, .. }| {
                    it.kind == kind && in_account(&it.account) && !it.unlisted
                })
                .map(Row::Scripted)
                .collect()
        }
        Some(Kind::PaymentLink) => payments.map(Row::Link).collect(),
        Some(Kind::VaNumber) => payments
            .filter(|payment| route.reference.is_empty() || payment.reference == route.reference)
            .map(Row::Va)
            .collect(),
        None | Some(Kind::Card | Kind::Va | Kind::EwalletPayout | Kind::QrisPayout) => Vec::new(),
    };
    let reach = world.now() - TimeDelta::days(365);
    rows.retain(|row| row.created() > reach);
    let is_fixed = route.kind == Some(Kind::Disbursement);
    if !world.gateway.ignore_filters && !is_fixed {
        for (filter, value) in &route.query {
            apply(world, &mut rows, filter, value);
        }
    }
    let asked = |name| route.query.get(name).map(String::as_str).filter(|_| !is_fixed);
    let by_processing = asked("sort_by") == Some("processed_timestamp");
    rows.sort_by_cached_key(|row| (row.processed().filter(|_| by_processing), row.id()));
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
        .map(|row| row.json(world))
        .collect();
    let pages = total.div_ceil(size).max(1);
    let total = total + world.gateway.entries_lost;
    let snake =
        json!({"total": total, "per_page": size, "current_page": page, "total_pages": pages});
    let mut body = json!({"status": 200, "success": true, "data": data});
    match world.gateway.paging {
        Paging::Camel if route.kind == Some(Kind::Ewallet) => {
            body["meta"] = json!({"pagination": snake})
        }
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

impl<'a> Row<'a> {
    fn id(self) -> (u64, &'a str) {
        match self {
            Self::Scripted(Scripted { transaction: it, .. }) if it.kind == Kind::Disbursement => {
                (it.created_at.timestamp_micros().unsigned_abs(), &it.reference)
            }
            Self::Scripted(scripted) => (scripted.transaction.reference.parse().unwrap_or(0), ""),
            Self::Va(payment) | Self::Link(payment) => (payment.id, ""),
        }
    }

    fn created(self) -> DateTime<Utc> {
        match self {
            Self::Scripted(scripted) => scripted.transaction.created_at,
            Self::Va(payment) | Self::Link(payment) => payment.created_at,
        }
    }

    fn processed(self) -> Option<DateTime<Utc>> {
        let (Self::Va(payment) | Self::Link(payment)) = self else { return None };
        (!["unpaid", "pending"].contains(&payment.status.as_str())).then_some(payment.processed_at)
    }

    fn json(self, world: &World) -> Value {
        let (created_at, processed) = (self.created(), self.processed());
        match self {
            Self::Scripted(scripted) => listed(world, scripted),
            Self::Link(payment @ Payment { id, reference, amount, status, .. }) => {
                let expired_at = payment.expiry();
                let lapsed = status == "pending" && expired_at.is_some_and(|at| at <= world.now());
                json!({
                    "id": id, "reff_no": format!("ATTEMPT-{id}"), "payment_link_reff_no": reference,
                    "amount": amount,
                    "status": if status == "expired" { "pending" } else { status },
                    "status_computed": if lapsed { "expired" } else { status },
                    "created_at": created_at, "expired_at": expired_at,
                    "payment_date": processed, "processed_timestamp": processed,
                })
            }
            Self::Va(payment @ Payment { id, reference, amount, status, .. }) => json!({
                "transaction_id": format!("VA{id:010}"), "va_number": reference,
                "merchant_reff_no": world.name_on(payment), "status": status, "bank_code": "BRI",
                "amount": money(*amount, "IDR"), "fees": {"name": "Service Fee", "amount": FEE},
                "post_timestamp": created_at.timestamp_millis(),
                "processed_timestamp": processed.map(|at| at.timestamp_millis().to_string()),
            }),
        }
    }
}

fn listed(world: &World, scripted: &Scripted) -> Value {
    let (Transaction { kind, reference, created_at, .. }, reply) =
        (&scripted.transaction, scripted.next());
    let mut row = record(*kind, reference, &reply, *created_at);
    if *kind != Kind::Disbursement {
        let jakarta = (*created_at + TimeDelta::hours(7)).format("%Y-%m-%dT%H:%M:%S+07:00");
        row["created_at"] = jakarta.to_string().into();
        return row;
    }
    row["post_timestamp"] = created_at.timestamp_millis().to_string().into();
    // The list has three words, and none for a payout that has come back.
    row["status"] = match row["transaction_status"]["code"].as_str() {
        Some("00" | "04") => "success",
        Some("05" | "06" | "07") => "failed",
        _ => "pending",
    }
    .into();
    if let Some(fields) = row.as_object_mut() {
        fields.remove("transaction_status");
        fields.retain(|field, _| field != "reference_number" || !world.gateway.unnamed_payouts);
    }
    row
}

/// An unknown filter is ignored. A time in another list's format matches nothing.
fn apply(world: &World, rows: &mut Vec<Row>, filter: &str, value: &str) {
    let Some(&list) = rows.first() else { return };
    let field = |row: &Row| row.json(world)[filter].as_str().unwrap_or_default().to_owned();
    let (name, end) = filter.rsplit_once('_').unwrap_or_default();
    let bound = match (list, filter, name) {
        (_, "status", _) => return rows.retain(|row| field(row) == value),
        (Row::Va(_), "va_number", _) => {
            return rows
                .retain(|row| matches!(row, Row::Va(payment) if payment.reference == value));
        }
        // On links this is the attempt's reference, not the merchant's.
        (Row::Va(_), "merchant_reff_no" | "transaction_id", _) | (Row::Link(_), "reff_no", _) => {
            return rows.retain(|row| field(row).contains(value));
        }
        (Row::Va(_), _, "post_timestamp" | "processed_timestamp") => {
            value.parse().ok().and_then(DateTime::from_timestamp_millis)
        }
        (Row::Link(_), _, "created_at" | "payment_date" | "processed_timestamp") => {
            value.parse().ok()
        }
        (Row::Scripted(scripted), _, "created_at") => {
            let is_qris = scripted.transaction.kind == Kind::Qris;
            let format = if is_qris { "%Y-%m-%d %H:%M:%S" } else { "%Y-%m-%dT%H:%M:%S" };
            let jakarta = NaiveDateTime::parse_from_str(value, format).ok();
            jakarta.and_then(|time| time.and_utc().checked_sub_signed(TimeDelta::hours(7)))
        }
        _ => return,
    };
    let on_creation = matches!(name, "created_at" | "post_timestamp");
    rows.retain(|row| {
        let time = if on_creation { Some(row.created()) } else { row.processed() };
        time.zip(bound).is_some_and(|(time, bound)| match end {
            "to" => time.timestamp_millis() <= bound.timestamp_millis(),
            _ => time >= bound,
        })
    });
}
