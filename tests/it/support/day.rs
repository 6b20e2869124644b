//! A day of a shop's orders, and Singapay's side of it, for the audit.

use chrono::{DateTime, TimeDelta, Utc};

use super::{
    Finished, Value, json,
    shop::{LINK, Shop, VA},
};

/// Of every fifty orders. The last three kinds have no list.
const MIX: [(&str, u32); 9] = [
    (VA, 12),
    (LINK, 10),
    ("qris", 10),
    ("ewallet", 6),
    ("disbursement", 6),
    ("va", 3),
    ("card", 1),
    ("ewallet_payout", 1),
    ("qris_payout", 1),
];

/// Collects both sides, and gives them out with `send`.
pub struct Day {
    /// Midnight in Jakarta.
    pub start: DateTime<Utc>,
    orders: Vec<Value>,
    transactions: Vec<Value>,
    payments: Vec<Value>,
}

impl Day {
    pub fn ago(days: i64) -> Self {
        let jakarta = TimeDelta::hours(7);
        let date = (Utc::now() + jakarta).date_naive() - TimeDelta::days(days);
        let start = date.and_hms_opt(0, 0, 0).unwrap().and_utc() - jakarta;
        Self { start, orders: Vec::new(), transactions: Vec::new(), payments: Vec::new() }
    }

    pub fn date(&self) -> String {
        (self.start + TimeDelta::hours(7)).date_naive().to_string()
    }

    /// An id that rises with the time of day, as Singapay's do, for `second` of it.
    pub fn id(&self, second: f64) -> u64 {
        (self.start.timestamp() % 10_000_000 * 100 + (second * 100.0).round() as i64).unsigned_abs()
    }

    fn at(&self, second: f64) -> DateTime<Utc> {
        self.start + TimeDelta::milliseconds((second * 1e3) as i64)
    }

    /// What an order of `kind` would be known by, if it were made at `second`.
    pub fn reference(&self, kind: &str, second: f64) -> String {
        let id = self.id(second);
        match kind {
            VA => format!("7000{id:012}"),
            "va" => format!("VA{id:010}"),
            "qris" | "ewallet" => id.to_string(),
            _ => format!("REF-{id}"),
        }
    }

    /// An order of Rp 50.000 that is open for an hour. Its key is its `id`.
    pub fn order(&mut self, kind: &str, reference: &str, second: f64, word: &str) -> &mut Value {
        let (id, made) = (self.id(second), self.at(second));
        self.orders.push(json!({
            "id": id, "word": word, "kind": kind, "number": reference, "total": 50000,
            "name": format!("INV-{id}"), "made": made, "ends": made + TimeDelta::hours(1),
        }));
        self.orders.last_mut().unwrap()
    }

    /// Singapay's record of Rp 50.000, in one of our statuses.
    pub fn entry(&mut self, kind: &str, reference: &str, second: f64, status: &str) -> &mut Value {
        let at = self.at(second);
        let mut entry = json!({"kind": kind, "reference": reference, "amount": 50000, "created_at": at, "processed_at": at});
        let all = if matches!(kind, VA | LINK | "va") {
            entry["id"] = self.id(second).into();
            entry["status"] = if status == "success" { "paid" } else { status }.into();
            if kind == "va" {
                (entry["kind"], entry["reference"]) =
                    (VA.into(), self.reference(VA, second).into());
            }
            &mut self.payments
        } else {
            entry["script"] = json!([status]);
            &mut self.transactions
        };
        all.push(entry);
        all.last_mut().unwrap()
    }

    /// An order in `word`, and an entry in `status` unless that is empty. Returns their reference.
    pub fn both(&mut self, kind: &str, second: f64, word: &str, status: &str) -> String {
        let reference = self.reference(kind, second);
        self.order(kind, &reference, second, word);
        if !status.is_empty() {
            self.entry(kind, &reference, second, status);
        }
        reference
    }

    /// Orders of all kinds on which both sides agree, from 00:01 to 23:00. One in eleven is unpaid.
    pub fn ordinary(&mut self, count: u32) {
        let kinds =
            Vec::from_iter(MIX.iter().flat_map(|(kind, share)| vec![*kind; *share as usize]));
        for n in 0..count {
            let second = (6000 + u64::from(n) * 8_274_000 / u64::from(count)) / 2 * 2;
            let (kind, second) = (kinds[(n as usize * 7) % kinds.len()], second as f64 / 100.0);
            let (word, status) = match (n % 11, kind) {
                (1.., _) => ("SUKSES", "success"),
                (_, VA) => ("KADALUARSA", ""),
                (_, LINK | "qris" | "ewallet" | "va") => ("KADALUARSA", "expired"),
                _ => ("GAGAL", "failed"),
            };
            let (reference, amount) = (self.reference(kind, second), 10_000 + n % 997 * 100);
            self.order(kind, &reference, second, word)["total"] = amount.into();
            if !status.is_empty() {
                self.entry(kind, &reference, second, status)["amount"] = amount.into();
            }
        }
    }

    pub async fn send(&mut self, shop: &Shop) {
        for orders in std::mem::take(&mut self.orders).chunks(10_000) {
            let insert =
                "insert into orders select * from jsonb_populate_recordset(null::orders, $1)";
            sqlx::query(insert).bind(json!(orders)).execute(&shop.pool).await.unwrap();
        }
        let (transactions, payments) =
            (std::mem::take(&mut self.transactions), std::mem::take(&mut self.payments));
        shop.scenario(json!({"transactions": transactions, "payments": payments})).await;
    }

    /// `audit --json` of this day.
    pub async fn audit(&self, shop: &Shop) -> Finished {
        shop.cli(&["audit", "--date", &self.date(), "--json"]).await
    }
}

/// "type kind reference" of each finding, sorted.
#[track_caller]
pub fn findings(audit: &Finished) -> Vec<String> {
    assert!(audit.stdout.starts_with('{'), "{audit:#?}");
    let line =
        |it: &Value| ["type", "kind", "reference"].map(|key| it[key].as_str().unwrap()).join(" ");
    let mut lines = Vec::from_iter(audit.json()["findings"].as_array().unwrap().iter().map(line));
    lines.sort();
    lines
}
