//! The same histories through the audit, a day at a time, with discrepancies planted among them.

use std::collections::{BTreeMap, BTreeSet};

use chrono::Utc;
use rust_decimal::Decimal;

use super::{
    Play, ROOM,
    truth::{DAY, HOUR, History, Listed, Word},
};
use crate::support::{day::Day, *};

const HISTORIES: u64 = 150;
const DAYS: i64 = 32;
/// The planted orders' keys begin here.
const PLANTED: i64 = 1_000_000;

/// Something that happens to one planted order, which is made on the day of its number.
#[derive(Clone, Copy)]
enum Plant {
    /// It is marked paid this many days later, with no money.
    Forged(&'static str, i64),
    /// It is marked done. Singapay says this at first, and `failed` so many days later.
    Payout(&'static str, i64),
    HonestPayout,
}

const PLANTS: [Plant; 10] = [
    Plant::Forged("va_number", 2),
    Plant::Forged("payment_link", 12),
    Plant::HonestPayout,
    Plant::Forged("qris", 20),
    Plant::Payout("success", 3),
    Plant::Payout("pending", 10),
    Plant::Forged("va_number", 15),
    Plant::Payout("success", 6),
    Plant::HonestPayout,
    Plant::Payout("pending", 18),
];

#[tokio::test]
async fn each_day_finds_what_was_planted_accuses_no_honest_order_and_adds_up_to_the_month() {
    let histories = Vec::from_iter((0..HISTORIES).map(History::generate));
    let mut play = Play::open(&histories).await;
    // Time passes by whole days, so that this date always stands for the day that has just ended.
    let dates = Vec::from_iter((1..=DAYS + 16).map(|ago| Day::ago(ago).date()));
    let mut stuck = BTreeSet::new();
    for day in 0..=DAYS {
        play.catch_up((Utc::now() - play.origin).num_seconds()).await;
        play.plant(day).await;
        play.shop.once().await;
        play.note_writes().await;
        // As the daily run does: the day, and the week before it.
        let back = if day == 0 { 15 } else { 7 };
        for (from, to) in [(&dates[0], &dates[0]), (&dates[back], &dates[1])] {
            for finding in play.audit(from, to).await["findings"].as_array().unwrap() {
                play.judge(finding, day);
                stuck.extend((finding["type"] == "payout_stuck").then(|| key_of(finding).unwrap()));
            }
        }
        assert_eq!(play.shop.lines(CONTRADICTIONS).await, [""; 0], "day {day}");
        if day < DAYS {
            play.shop.pass_days(1).await;
            play.origin -= chrono::TimeDelta::days(1);
        }
    }

    let open = play.shop.cli(&["audit", "--open", "--json"]).await.json();
    let open = open["findings"].as_array().unwrap();
    for (key, plant) in (PLANTED..).zip(PLANTS) {
        let its = open.iter().filter(|it| key_of(it) == Some(key));
        let found = Vec::from_iter(its.map(|it| format!("{} {}", it["type"], it["certain"])));
        let expected =
            (!matches!(plant, Plant::HonestPayout)).then_some(r#""not_paid_at_singapay" true"#);
        assert_eq!(found, Vec::from_iter(expected), "order {key}");
        assert_eq!(
            stuck.contains(&key),
            matches!(plant, Plant::Payout("pending", _)),
            "order {key}"
        );
    }
    let unbalanced =
        Vec::from_iter((0..histories.len()).filter(|index| play.is_unbalanced(*index)));
    assert!(unbalanced.len() >= 10, "{unbalanced:?}");
    for index in &unbalanced {
        let is_found = open.iter().any(|it| it["reference"] == format!("N{index}"));
        assert!(is_found, "{index}: {:#?} {:?}", histories[*index], play.books[*index].words);
    }
    let is_sound =
        |index: &usize| (0..histories[*index].orders.len()).all(|own| play.is_honest(*index, own));
    let sound =
        Vec::from_iter((0..histories.len()).filter(is_sound).map(|index| format!("N{index}")));
    let needless = Vec::from_iter(
        open.iter().filter(|it| sound.iter().any(|number| it["reference"] == *number)),
    );
    assert!(sound.len() > 100 && needless.is_empty(), "{} {needless:#?}", sound.len());
    let certain = open.iter().filter(|it| it["certain"] == true).count();
    println!(
        "{} numbers are out of balance; {certain} of {} findings are certain",
        unbalanced.len(),
        open.len()
    );

    let month = sums([play.audit(dates.last().unwrap(), &dates[0]).await]);
    let mut days = Vec::new();
    for date in &dates {
        days.push(play.audit(date, date).await);
    }
    assert_eq!(sums(days), month);
}

/// Certain findings against what the daemon has concluded of the same order.
const CONTRADICTIONS: &str = "select f.type, f.reference, t.status, t.review_reason
    from reconciler.findings f join reconciler.transactions t on t.id = f.transaction_id
    where f.closed_at is null and f.certain and reconciler.is_invoice(t.kind) and (
        f.type = 'not_paid_at_singapay' and t.verdict = 'success'
        or f.type = 'order_not_paid' and t.verdict = 'expired' and t.review_reason is null
        or t.review_reason = 'conflict' and t.error_code = 'payment_in_doubt')";

fn key_of(finding: &Value) -> Option<i64> {
    finding["source_key"].as_str()?.parse().ok()
}

/// Each figure of each kind and side, added up over `reports`.
fn sums(reports: impl IntoIterator<Item = Value>) -> BTreeMap<String, Decimal> {
    let mut sums = BTreeMap::new();
    for total in reports.into_iter().flat_map(|report| report["totals"].as_array().unwrap().clone())
    {
        for (side, figure) in ["ours", "singapay"]
            .into_iter()
            .flat_map(|side| ["count", "amount", "fee"].map(|it| (side, it)))
        {
            let value: Decimal = total[side][figure].to_string().trim_matches('"').parse().unwrap();
            *sums.entry(format!("{} {side} {figure}", total["kind"])).or_default() += value;
        }
    }
    sums
}

impl Play<'_> {
    async fn audit(&self, from: &str, to: &str) -> Value {
        let audit = self.shop.cli(&["audit", "--from", from, "--to", to, "--json"]).await;
        assert!(matches!(audit.code, Some(0 | 3)), "{}", audit.stdout);
        audit.json()
    }

    async fn plant(&self, today: i64) {
        for (day, plant) in (0..).zip(PLANTS).filter(|(day, _)| *day <= today) {
            let (key, made) = (PLANTED + day, self.moment(day * DAY - HOUR));
            let (kind, word, says) = match plant {
                Plant::Forged(kind, after) if today < day + after => (kind, "KADALUARSA", None),
                Plant::Forged(kind, _) => (kind, "SUKSES", None),
                Plant::Payout(first, after) if today < day + after => {
                    ("disbursement", "SUKSES", Some(first))
                }
                Plant::Payout(..) => ("disbursement", "SUKSES", Some("failed")),
                Plant::HonestPayout => ("disbursement", "SUKSES", Some("success")),
            };
            let order = format!(
                "insert into orders (id, kind, number, word, made, ends, waits)
                 values ({key}, '{kind}', '{key}', '{word}', '{made}', '{made}'::timestamptz + '1h', false)
                 on conflict (id) do update set word = excluded.word"
            );
            self.shop.sql(order).await;
            let sent = says.map(|says| {
                json!({"kind": kind, "reference": key.to_string(), "amount": 50000, "script": [says], "created_at": made, "processed_at": made})
            });
            self.shop.scenario(json!({"transactions": Vec::from_iter(sent)})).await;
        }
    }

    fn judge(&self, finding: &Value, day: i64) {
        let Some(key) = key_of(finding).filter(|key| *key < PLANTED && finding["certain"] == true)
        else {
            return;
        };
        let (index, own) = (key as usize / ROOM, key as usize % ROOM);
        let (history, words) = (&self.histories[index], &self.books[index].words);
        assert!(!self.is_honest(index, own), "day {day}: {finding:#} {history:#?} {words:?}");
    }

    /// An order is honest if it is marked paid just when it has one payment of its own.
    fn is_honest(&self, index: usize, own: usize) -> bool {
        let its = self.histories[index].money().filter(|payment| payment.order == own);
        let is_paid = |listed: Option<(i64, Listed)>| listed.is_some_and(|it| it.1 == Listed::Paid);
        let paid = its.filter(|payment| is_paid(payment.listed(self.now))).count();
        match self.books[index].words[own] {
            Word::Paid | Word::Shipped | Word::Delivered => paid == 1,
            Word::Cancelled => paid <= 1,
            _ => paid == 0,
        }
    }

    /// Whether, for some amount, its paid orders cannot be as many as its payments. A refund that
    /// only Singapay knows of cannot be seen.
    fn is_unbalanced(&self, index: usize) -> bool {
        let (history, long_ago) = (&self.histories[index], self.now - 2 * DAY);
        if history.orders.iter().any(|it| it.made > long_ago)
            || history.payments.iter().any(|it| it.at > long_ago)
        {
            return false;
        }
        history.orders.iter().any(|order| {
            let orders = history.orders.iter().zip(&self.books[index].words);
            let words = Vec::from_iter(
                orders.filter(|(it, _)| it.amount == order.amount).map(|(_, word)| *word),
            );
            let count = |wanted: &[Word]| words.iter().filter(|word| wanted.contains(word)).count();
            let payments = history.money().filter(|it| history.amount_of(it) == order.amount);
            let kept = payments
                .clone()
                .filter(|it| it.listed(self.now).is_some_and(|it| it.1 == Listed::Paid));
            let paid = count(&[Word::Paid, Word::Shipped]);
            paid > payments.count()
                || kept.count() > paid + count(&[Word::Delivered, Word::Cancelled])
        })
    }
}
