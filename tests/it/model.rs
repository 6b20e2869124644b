//! Generated histories with a known truth, played against the binary as one shop's table.

mod audited;
#[path = "../model/mod.rs"]
mod truth;

use std::time::{Duration, Instant};

use chrono::{DateTime, TimeDelta, Utc};
use fastrand::Rng;

use self::truth::{AFTER, Books, Count, DAY, Ending, HOUR, History, Listed, Tally, Word};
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

fn entry_number(singapay_id: &str) -> usize {
    singapay_id.trim_start_matches("VA").parse().unwrap()
}

struct Play<'a> {
    shop: Shop,
    histories: &'a [History],
    books: Vec<Books<'a>>,
    /// The histories' present.
    now: i64,
    /// The moment that stands for their time 0. It moves back as their time passes.
    origin: DateTime<Utc>,
    /// The entries, in the order that the list first showed them, which gives each its id.
    listed: Vec<(usize, usize)>,
}

#[tokio::test]
async fn no_history_gets_a_wrong_word_and_clear_orders_get_no_flag() {
    let histories = Vec::from_iter((0..HISTORIES).map(History::generate));
    let (books, endings) = Play::through(&histories, |now, random| match now {
        now if now < 12 * DAY => random.choice([10 * 60, 3 * HOUR, 12 * HOUR, DAY]).unwrap(),
        now if now < 20 * DAY => 3 * DAY,
        _ => 20 * DAY,
    })
    .await;
    let mut tally = Tally::default();
    for (index, history) in histories.iter().enumerate() {
        tally.judge(index as u64, history, &books[index].looks, &endings[index]);
    }
    tally.assert_sound();
}

#[tokio::test]
async fn in_monthly_billing_no_booking_makes_the_paid_bills_outnumber_the_payments() {
    let histories = Vec::from_iter((0..HISTORIES).map(History::generate_billing));
    // Some looks come just after a payment whose webhook is slow, so that its write is overtaken.
    let slow = histories.iter().flat_map(|history| {
        let webhooks = history.billing.iter().flat_map(|billing| &billing.webhooks);
        webhooks.filter(|(at, it)| *at > history.payments[*it].at + 60).map(|(at, _)| at - 30)
    });
    let slow = std::collections::BTreeSet::from_iter(slow);
    let (books, endings) = Play::through(&histories, |now, random| {
        let soonest = now + random.choice([AFTER, DAY, 4 * DAY, 9 * DAY]).unwrap();
        slow.range(soonest..).next().map_or(soonest, |at| *at) - now
    })
    .await;
    let mut count = Count::default();
    for (index, history) in histories.iter().enumerate() {
        count.judge(index as u64, history, &books[index], &endings[index]);
    }
    count.assert_sound();
}

impl<'a> Play<'a> {
    async fn open(histories: &'a [History]) -> Self {
        let mut shop = Shop::open().await;
        let source = |name: &str, filter: &str, after: i64| {
            let settings = SETTINGS.replace(r#"name = "shop""#, &format!("name = '{name}'"));
            format!(
                "{}where = '{filter}'\nalso_success = ['DIKIRIM']
                 write.refunded = {{ status = 'KEMBALI', then = \"insert into written values ($1::int, 'refunded')\" }}
                 write.expired.then = \"insert into written values ($1::int, 'expired')\"",
                settings.replace("write.success = {", &format!("write.success = {{ after = '{after}s',"))
            )
        };
        shop.settings(&(source("shop", "not waits", 0) + &source("waiting", "waits", AFTER)));
        shop.set("singapay.timeout", "5s");
        shop.sql(
            "create table written (order_id int, word text); alter table orders add waits boolean",
        )
        .await;
        let books = histories.iter().map(Books::new).collect();
        let (now, origin, listed) = (i64::MIN, Utc::now(), Vec::new());
        Self { shop, histories, books, now, origin, listed }
    }

    /// `gap` gives the time from one look to the next.
    async fn through(
        histories: &'a [History],
        gap: impl Fn(i64, &mut Rng) -> i64,
    ) -> (Vec<Books<'a>>, Vec<Vec<Ending>>) {
        let mut play = Self::open(histories).await;
        let (mut random, mut next) = (Rng::with_seed(10), 0);
        while play.now < histories[0].end {
            play.go_to(next).await;
            match random.u8(..4) {
                0 => play.run_before_discovery().await,
                1 => play.crash_after(Duration::from_millis(random.u64(100..900))).await,
                _ => {}
            }
            play.shop.once().await;
            play.note_writes().await;
            next = play.now + gap(play.now, &mut random);
        }
        // Whatever a crash cut short has had its turn after this.
        play.shop.once_after("2 hours").await;
        play.note_writes().await;
        let endings = play.endings().await;
        (play.books, endings)
    }

    /// Tells the books what the daemon has written since the last look.
    async fn note_writes(&mut self) {
        let rows = sqlx::query_as("select id, word, paid_by from orders where id < $1 order by id")
            .bind((self.books.len() * ROOM) as i32);
        let rows: Vec<(i32, String, Option<String>)> =
            rows.fetch_all(&self.shop.pool).await.unwrap();
        for (key, word, paid_by) in rows {
            let (books, own) = (&mut self.books[key as usize / ROOM], key as usize % ROOM);
            if word != spelled(books.words[own]) {
                let written = [Word::Paid, Word::Expired, Word::Refunded];
                let word = written.into_iter().find(|it| spelled(*it) == word).unwrap();
                books.write(own, word, paid_by.map(|id| self.listed[entry_number(&id)].1));
            }
        }
    }

    fn moment(&self, at: i64) -> DateTime<Utc> {
        self.origin + TimeDelta::seconds(at)
    }

    /// Lets time pass until `now`.
    async fn go_to(&mut self, now: i64) {
        let behind = (self.moment(now) - Utc::now()).num_seconds() + 1;
        self.shop.pass_time(&format!("{behind} seconds")).await;
        self.origin -= TimeDelta::seconds(behind);
        self.catch_up(now).await;
    }

    /// Does what the shop and Singapay have done by `now`.
    async fn catch_up(&mut self, now: i64) {
        let (before, mut sql, mut entries) =
            (std::mem::replace(&mut self.now, now), Vec::new(), Vec::new());
        let since = |at: i64| before < at && at <= now;

        for (index, history) in self.histories.iter().enumerate() {
            let kind = if history.is_link { LINK } else { VA };
            let words_before = self.books[index].words.clone();
            self.books[index].pass_time(now);
            for (own, order) in history.orders.iter().enumerate() {
                let key = index * ROOM + own;
                let ends =
                    order.expires.map_or("null".into(), |at| format!("'{}'", self.moment(at)));
                sql.extend(since(order.made).then(|| {
                    format!(
                        "insert into orders (id, kind, number, name, total, made, ends, waits)
                         values ({key}, '{kind}', 'N{index}', 'N{index}-INV-{own}', {}, '{}', {ends}, {})",
                        order.amount,
                        self.moment(order.made),
                        history.waits()
                    )
                }));
                let word = self.books[index].words[own];
                if word != words_before[own] {
                    sql.push(format!(
                        "update orders set word = '{}' where id = {key}",
                        spelled(word)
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
            "reference": format!("N{index}"),
            "merchant_reference": history.name.as_ref().map(|name| format!("N{index}-{name}")),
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
        self.shop.sql("insert into reconciler.sources (name, next_turn_at) values ('shop', 'infinity'), ('waiting', 'infinity') on conflict (name) do update set next_turn_at = 'infinity'").await;
        let (daemon, began) = (self.shop.daemon().await, Instant::now());
        until("it has had time to match", async || began.elapsed() > Duration::from_secs(2)).await;
        daemon.stop().await;
        self.shop.sql("update reconciler.sources set next_turn_at = now()").await;
    }

    async fn crash_after(&mut self, span: Duration) {
        let daemon = self.shop.daemon().await;
        tokio::time::sleep(span).await;
        drop(daemon);
        self.shop.pass_time("20s").await;
        self.origin -= TimeDelta::seconds(20);
    }

    async fn endings(&self) -> Vec<Vec<Ending>> {
        type Row = (i32, i64, Option<String>, bool, bool, Option<bool>);
        let rows: Vec<Row> = sqlx::query_as(
            "select id, (select count(*) from ledger where order_id = id), paid_by,
                 exists (select from written w where order_id = id and w.word = 'expired'),
                 exists (select from written w where order_id = id and w.word = 'refunded'),
                 (select bool_or(coalesce(review_reason <> 'overdue', false))
                  from reconciler.transactions where source_key = o.id::text)
             from orders o order by id",
        )
        .fetch_all(&self.shop.pool)
        .await
        .unwrap();
        let mut endings = vec![Vec::new(); self.histories.len()];
        for (key, booked, paid_by, expired, refunded, flagged) in rows {
            let (booked, paid_by) = (booked as usize, paid_by.as_deref().map(entry_number));
            let (was_tracked, flagged) = (flagged.is_some(), flagged == Some(true));
            let ending = Ending { was_tracked, booked, paid_by, expired, refunded, flagged };
            endings[key as usize / ROOM].push(ending);
        }
        endings
    }
}
