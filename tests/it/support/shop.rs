//! A merchant's table of orders with Indonesian status words, and payments to go with them.

use std::{
    cell::Cell,
    ops::{Deref, DerefMut},
};

use chrono::{DateTime, TimeDelta, Utc};

use super::{Finished, Rig, Value, json};

pub const VA: &str = "va_number";
pub const LINK: &str = "payment_link";

pub const SETTINGS: &str = r#"
[[source]]
name = "shop"
table = "orders"
key = "id"
status = "word"
pending = ["MENUNGGU"]
read = { kind = "kind", reference = "number", amount = "total", account_id = "account", merchant_reference = "name", created_at = "made", expires_at = "ends" }
write.success = { status = "SUKSES", columns = { paid_by = "singapay_id" }, then = "insert into ledger values ($1::int)" }
write.failed.status = "GAGAL"
write.expired.status = "KADALUARSA"
"#;

pub const TABLES: &str = "
    create table orders (id int primary key, word text not null default 'MENUNGGU',
        kind text default 'va_number', number text, total numeric default 50000, account text,
        name text, made timestamptz default now(), ends timestamptz, paid_by text);
    create table ledger (order_id int)";

pub struct Shop {
    rig: Rig,
    last_payment: Cell<u64>,
}

/// `"-5h"` is five hours ago, and `"2d"` is in two days.
pub fn moment(offset: &str) -> DateTime<Utc> {
    let span = humantime::parse_duration(offset.trim_start_matches('-')).unwrap();
    let span = TimeDelta::from_std(span).unwrap();
    if offset.starts_with('-') { Utc::now() - span } else { Utc::now() + span }
}

impl Shop {
    pub async fn open() -> Self {
        Self::on(Rig::new().await).await
    }

    pub async fn on(rig: Rig) -> Self {
        rig.sql(TABLES).await;
        rig.settings(SETTINGS);
        Self::as_it_is(rig, 0)
    }

    /// For a database that has the tables already.
    pub fn as_it_is(rig: Rig, last_payment: u64) -> Self {
        Self { rig, last_payment: Cell::new(last_payment) }
    }

    /// An order of Rp 50.000, named `INV-<id>`. An empty `ends` is no expiry.
    pub async fn order(
        &self,
        id: u32,
        kind: &str,
        number: &str,
        made: &str,
        ends: &str,
        word: &str,
    ) {
        sqlx::query(
            "insert into orders (id, name, kind, number, made, ends, word)
             values ($1, 'INV-' || $1, $2, $3, $4, $5, $6)",
        )
        .bind(id.cast_signed())
        .bind(kind)
        .bind(number)
        .bind(moment(made))
        .bind((!ends.is_empty()).then(|| moment(ends)))
        .bind(word)
        .execute(&self.pool)
        .await
        .unwrap();
    }

    /// The next payment of Rp 50.000, not yet given to the simulator.
    pub fn payment(&self, kind: &str, number: &str, at: DateTime<Utc>) -> Value {
        let id = self.last_payment.replace(self.last_payment.get() + 1) + 1;
        json!({"kind": kind, "id": id, "reference": number, "amount": 50000, "status": "paid", "created_at": at, "processed_at": at})
    }

    pub async fn pay(&self, kind: &str, number: &str, at: &str) -> Value {
        self.pay_with(kind, number, at, json!({})).await
    }

    pub async fn pay_with(&self, kind: &str, number: &str, at: &str, fields: Value) -> Value {
        self.change(self.payment(kind, number, moment(at)), fields).await
    }

    /// Gives the simulator `payment` with `fields` replaced.
    pub async fn change(&self, mut payment: Value, fields: Value) -> Value {
        payment.as_object_mut().unwrap().extend(fields.as_object().unwrap().clone());
        self.scenario(json!({"payments": [payment]})).await;
        payment
    }

    /// Other customers' payments, evenly spaced from `from` to `to`.
    pub async fn strangers(&self, kind: &str, count: i32, from: &str, to: &str) {
        let (from, step) = (moment(from), (moment(to) - moment(from)) / count);
        let payments =
            (0..count).map(|n| self.payment(kind, &format!("STRANGER-{n}"), from + step * n));
        self.scenario(json!({"payments": Vec::from_iter(payments)})).await;
    }

    pub async fn mark(&self, id: u32, word: &str) {
        self.sql(format!("update orders set word = '{word}' where id = {id}")).await;
    }

    /// For each order: its word, how often it was booked, and the flags on our rows for it.
    pub async fn words(&self) -> Vec<String> {
        self.lines(
            "select word, 'booked ' || nullif((select count(*) from ledger where order_id = o.id), 0),
                 (select string_agg(review_reason, ' ' order by id) from reconciler.transactions
                  where source_key = o.id::text)
             from orders o order by id",
        )
        .await
    }

    /// A run after `span`, and the number of list requests that it made.
    pub async fn cost_after(&self, span: &str) -> (Finished, usize) {
        let before = self.requests("list").await.len();
        let run = self.once_after(span).await;
        (run, self.requests("list").await.len() - before)
    }
}

impl Deref for Shop {
    type Target = Rig;

    fn deref(&self) -> &Rig {
        &self.rig
    }
}

impl DerefMut for Shop {
    fn deref_mut(&mut self) -> &mut Rig {
        &mut self.rig
    }
}
