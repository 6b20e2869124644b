//! Generated histories with a known truth, played against the binary as one shop's table.

#[path = "../model/mod.rs"]
mod truth;

use std::time::{Duration, Instant};

use chrono::{DateTime, TimeDelta, Utc};
use fastrand::Rng;

use self::truth::{DAY, Ending, HOUR, History, Listed, Tally, Word};
use crate::support::{shop::*, *};

const HISTORIES: u64 = 300;
/// An order's key is its history's index times this, plus its own.
const ROOM: usize = 100;

fn spelled(word: Word) -> &'static str {
    match word {
        Word::Pending => "MENUNGGU",
        Word::Paid => "SUKSES",
        Word::Shipped => "DIKIRIM",
        Word::Delivered => "SELESAI",
        Word::Refunded => "KEMBALI",
        Word::Failed => "GAGAL",
        Word::Cancelled => "BATAL",
        Word::Expired => "KADALUARSA",
    }
}

struct Play {
    shop: Shop,
    histories: Vec<History>,
    /// The histories' present.
    now: i64,
    /// The moment that stands for their time 0. It moves back as their time passes.
    origin: DateTime<Utc>,
    /// The entries, in the order that the list first showed them, which gives each its id.
    listed: Vec<(usize, usize)>,
}

#[tokio::test]
async fn no_history_gets_a_wrong_word_and_clear_orders_get_no_flag() {
    let mut shop = Shop::open().await;
    shop.settings(&format!(
        "{SETTINGS}also_success = ['DIKIRIM']
         write.refunded = {{ status = 'KEMBALI', then = \"insert into written values ($1::int, 'refunded')\" }}
         write.expired.then = \"insert into written values ($1::int, 'expired')\""
    ));
    shop.set("singapay.timeout", "5s");
    shop.sql("create table written (order_id int, word text)").await;
    let histories = (0..HISTORIES).map(History::generate).collect();
    let mut play = Play { shop, histories, now: i64::MIN, origin: Utc::now(), listed: Vec::new() };

    let (mut random, mut looks, mut next) = (Rng::with_seed(10), Vec::new(), 0);
    while looks.last().is_none_or(|last| *last < History::END) {
        play.go_to(next).await;
        match random.u8(..4) {
            0 => play.run_before_discovery().await,
            1 => play.crash_after(Duration::from_millis(random.u64(100..900))).await,
            _ => {}
        }
        play.shop.once().await;
        looks.push(play.now);
        next = match play.now {
            now if now < 12 * DAY => {
                now + random.choice([10 * 60, 3 * HOUR, 12 * HOUR, DAY]).unwrap()
            }
            now if now < 20 * DAY => now + 3 * DAY,
            _ => History::END,
        };
    }
    // Whatever a crash cut short has had its turn after this.
    play.shop.once_after("2 hours").await;

    let mut tally = Tally::default();
    for (seed, (history, endings)) in (0..).zip(play.histories.iter().zip(play.endings().await)) {
        tally.judge(seed, history, &looks, &endings);
    }
    tally.assert_sound();
}

impl Play {
    fn moment(&self, at: i64) -> DateTime<Utc> {
        self.origin + TimeDelta::seconds(at)
    }

    /// Lets time pass until `now`, and does what the shop and Singapay have done by then.
    async fn go_to(&mut self, now: i64) {
        let behind = (self.moment(now) - Utc::now()).num_seconds() + 1;
        self.shop.pass_time(&format!("{behind} seconds")).await;
        self.origin -= TimeDelta::seconds(behind);
        let (before, mut sql, mut entries) =
            (std::mem::replace(&mut self.now, now), Vec::new(), Vec::new());
        let since = |at: i64| before < at && at <= now;

        for (index, history) in self.histories.iter().enumerate() {
            let kind = if history.is_link { LINK } else { VA };
            for (own, order) in history.orders.iter().enumerate() {
                let key = index * ROOM + own;
                let ends =
                    order.expires.map_or("null".into(), |at| format!("'{}'", self.moment(at)));
                sql.extend(since(order.made).then(|| {
                    format!(
                        "insert into orders (id, kind, number, name, total, made, ends)
                         values ({key}, '{kind}', 'N{index}', 'INV-{own}', {}, '{}', {ends})",
                        order.amount,
                        self.moment(order.made)
                    )
                }));
                for (_, mark) in order.marks.iter().filter(|(at, _)| since(*at)) {
                    let from = [Word::Pending, Word::Paid, Word::Expired].into_iter();
                    let from = from.filter(|word| word.marked(*mark) != *word).map(spelled);
                    let (to, from) = (spelled(*mark), Vec::from_iter(from).join("', '"));
                    sql.push(format!(
                        "update orders set word = '{to}' where id = {key} and word in ('{from}')"
                    ));
                }
            }
            for (own, payment) in history.payments.iter().enumerate() {
                let changed = payment.listed(now).filter(|(at, _)| since(*at));
                entries.extend(changed.map(|_| (payment.shown[0].0, index, own)));
            }
        }
        self.shop.sql(sql.join("; ")).await;
        entries.sort_unstable();
        let entries =
            Vec::from_iter(entries.into_iter().map(|(_, index, own)| self.entry(index, own)));
        self.shop.scenario(json!({"payments": entries})).await;
    }

    fn entry(&mut self, index: usize, own: usize) -> Value {
        if !self.listed.contains(&(index, own)) {
            self.listed.push((index, own));
        }
        let history = &self.histories[index];
        let payment = &history.payments[own];
        let (since, listed) = payment.listed(self.now).unwrap();
        json!({
            "kind": if history.is_link { LINK } else { VA },
            "id": self.listed.iter().position(|listed| *listed == (index, own)),
            "reference": format!("N{index}"), "merchant_reference": history.name,
            "amount": history.amount_of(payment),
            "status": match listed {
                Listed::Unfinished if history.is_link => "pending",
                Listed::Unfinished => "unpaid",
                Listed::Paid => "paid",
                Listed::Refunded => "refunded",
                Listed::Failed => "failed",
            },
            "created_at": self.moment(payment.at),
            // On a link this is also the time of payment.
            "processed_at": self.moment(if history.is_link { payment.at } else { since }),
        })
    }

    /// The lists are read and matched while another replica is slow to discover the new rows.
    async fn run_before_discovery(&self) {
        self.shop.sql("insert into reconciler.sources (name, next_read_at) values ('shop', 'infinity') on conflict (name) do update set next_read_at = 'infinity'").await;
        let (daemon, began) = (self.shop.daemon().await, Instant::now());
        until("it has had time to match", async || began.elapsed() > Duration::from_secs(2)).await;
        daemon.stop().await;
        self.shop.sql("update reconciler.sources set next_read_at = now()").await;
    }

    async fn crash_after(&mut self, span: Duration) {
        let daemon = self.shop.daemon().await;
        tokio::time::sleep(span).await;
        drop(daemon);
        self.shop.pass_time("20s").await;
        self.origin -= TimeDelta::seconds(20);
    }

    async fn endings(&self) -> Vec<Vec<Ending>> {
        let rows: Vec<(i32, i64, Option<String>, bool, bool, bool)> = sqlx::query_as(
            "select id, (select count(*) from ledger where order_id = id), paid_by,
                 exists (select from written w where order_id = id and w.word = 'expired'),
                 exists (select from written w where order_id = id and w.word = 'refunded'),
                 exists (select from reconciler.transactions
                         where source_key = o.id::text and review_reason <> 'overdue')
             from orders o order by id",
        )
        .fetch_all(&self.shop.pool)
        .await
        .unwrap();
        let mut endings = vec![Vec::new(); self.histories.len()];
        for (key, booked, paid_by, expired, refunded, flagged) in rows {
            let paid_by = paid_by.map(|id| id.trim_start_matches("VA").parse().unwrap());
            let ending = Ending { booked: booked as usize, paid_by, expired, refunded, flagged };
            endings[key as usize / ROOM].push(ending);
        }
        endings
    }
}
