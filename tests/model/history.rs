//! What really happened on one VA number or link.

use fastrand::Rng;

pub const MINUTE: i64 = 60;
pub const HOUR: i64 = 3600;
pub const DAY: i64 = 24 * HOUR;

#[derive(Clone, Debug)]
pub struct History {
    pub is_link: bool,
    /// What the VA was made with. Its orders are named `INV-` and their index.
    pub name: Option<String>,
    /// In order of creation.
    pub orders: Vec<Order>,
    pub payments: Vec<Payment>,
    /// Everything has happened, and had a week to show, by then.
    pub end: i64,
    /// Set for monthly bills. A shop's orders have all that its app does in their `marks`.
    pub billing: Option<Billing>,
}

#[derive(Clone, Debug)]
pub struct Billing {
    /// What the figures are reported by.
    pub sort: String,
    pub has_a_va_for_each_bill: bool,
    pub credits: Credits,
    /// When the app hears of a payment, and of which.
    pub webhooks: Vec<(i64, usize)>,
    /// The settings have an `after` for success.
    pub waits: bool,
}

/// Which unpaid bill the app gives a payment to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Credits {
    Oldest,
    Newest,
    Meant,
}

#[derive(Clone, Debug)]
pub struct Order {
    pub made: i64,
    pub expires: Option<i64>,
    pub amount: i64,
    /// What the app does to the row, and when.
    pub marks: Vec<(i64, Word)>,
}

#[derive(Clone, Debug)]
pub struct Payment {
    /// The order that the customer meant.
    pub order: usize,
    pub story: Story,
    pub at: i64,
    /// What the list shows, from when on.
    pub shown: Vec<(i64, Listed)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Story {
    InTime,
    Late,
    Second,
    /// An attempt on a link that came to nothing.
    Void,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Listed {
    Unfinished,
    Paid,
    Refunded,
    Failed,
}

/// The settings name every word but `Delivered` and `Cancelled`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Word {
    Pending,
    Paid,
    Shipped,
    Delivered,
    Refunded,
    Failed,
    Cancelled,
    Expired,
}

impl Word {
    /// The word of a row that held `self`, once the app has tried to mark it.
    pub fn marked(self, mark: Self) -> Self {
        match (self, mark) {
            (Self::Pending, _) | (Self::Expired, Self::Paid) => mark,
            (Self::Paid, Self::Shipped | Self::Delivered | Self::Refunded) => mark,
            _ => self,
        }
    }
}

impl Payment {
    /// What the list shows at `now`, and since when.
    pub fn listed(&self, now: i64) -> Option<(i64, Listed)> {
        self.shown.iter().rfind(|(since, _)| *since <= now).copied()
    }
}

impl Order {
    /// By what the row states, give or take the clocks.
    pub fn holds(&self, at: i64) -> bool {
        self.made - MINUTE <= at && self.expires.is_none_or(|expires| at <= expires + MINUTE)
    }
}

impl History {
    pub fn waits(&self) -> bool {
        self.billing.as_ref().is_some_and(|billing| billing.waits)
    }

    pub fn generate(seed: u64) -> Self {
        let mut random = Rng::with_seed(seed);
        loop {
            let history = Self::draw(&mut random);
            if !history.is_a_look_alike() {
                return history;
            }
        }
    }

    fn draw(random: &mut Rng) -> Self {
        let is_link = random.u8(..4) == 0;
        let count = if random.u8(..4) == 0 { 1 } else { random.usize(2..=6) };
        let name = random.choice([None, Some("CUSTOMER"), Some("INV-0")]).unwrap();
        let name = name.filter(|_| !is_link).map(String::from);
        let lifetimes = [Some(HOUR), Some(DAY), Some(DAY), Some(DAY), Some(3 * DAY), None];
        let lifetime = random.choice(lifetimes).unwrap();
        let prices = random.i64(1..=2);

        let mut history = Self {
            is_link,
            name,
            orders: Vec::new(),
            payments: Vec::new(),
            end: 40 * DAY,
            billing: None,
        };
        let mut made = random.i64(-14 * DAY..4 * DAY);
        for _ in 0..count {
            let amount = 50_000 + 25_000 * random.i64(0..prices);
            let expires = lifetime.map(|lifetime| made + lifetime);
            history.orders.push(Order { made, expires, amount, marks: Vec::new() });
            history.draw_fate(random);
            let gap = random.choice([10 * MINUTE, 5 * HOUR, 2 * DAY, 4 * DAY]).unwrap();
            made += random.i64(gap / 20..gap);
        }
        history
    }

    /// Of the newest order.
    fn draw_fate(&mut self, random: &mut Rng) {
        let index = self.orders.len() - 1;
        let Order { made, expires, .. } = self.orders[index];
        let end = expires.unwrap_or(made + DAY);
        let soon =
            if random.bool() { made + random.i64(20..20 * MINUTE) } else { random.i64(made..end) };
        if self.is_link && random.u8(..3) == 0 {
            let (at, state) = (random.i64(made..=soon), [Listed::Failed, Listed::Unfinished]);
            let shown = vec![(at, random.choice(state).unwrap())];
            self.payments.push(Payment { order: index, story: Story::Void, at, shown });
        }

        let mut pay = |story, at: i64, random: &mut Rng| {
            let shown = match random.u8(..10) {
                // The entry is late, though not so late that the order has rightly expired.
                0 if at < end => vec![((at + random.i64(0..25 * MINUTE)).min(end), Listed::Paid)],
                1 if !self.is_link => {
                    vec![(at, Listed::Unfinished), (at + random.i64(1..3 * HOUR), Listed::Paid)]
                }
                _ => vec![(at, Listed::Paid)],
            };
            let confirmed = if shown.len() > 1 { shown[1].0 } else { at };
            self.payments.push(Payment { order: index, story, at, shown });
            confirmed
        };
        let mut marks = Vec::new();
        let paid_at = match random.u8(..100) {
            0..52 => Some(pay(Story::InTime, soon, random)),
            52..58 => {
                pay(Story::Second, soon + random.i64(30..2 * DAY), random);
                Some(pay(Story::InTime, soon, random))
            }
            58..66 if expires.is_some() => {
                Some(pay(Story::Late, end + random.i64(3 * MINUTE..6 * DAY), random))
            }
            66..78 => {
                marks.push((soon, random.choice([Word::Failed, Word::Cancelled]).unwrap()));
                None
            }
            // The shop's own timer.
            78..82 if expires.is_some() => {
                marks.push((end + random.i64(1..HOUR), Word::Expired));
                None
            }
            // Paid in cash.
            82..84 => {
                marks.push((soon, Word::Paid));
                None
            }
            _ => None,
        };

        // Four webhooks in ten are lost.
        if let Some(paid_at) = paid_at.filter(|_| random.u8(..10) >= 4) {
            let marked = paid_at
                + if random.u8(..5) == 0 { random.i64(1..8 * MINUTE) } else { random.i64(0..2) };
            marks.push((marked, Word::Paid));
            let later = [Word::Paid, Word::Paid, Word::Shipped, Word::Delivered, Word::Refunded];
            let (later, at) = (random.choice(later).unwrap(), marked + random.i64(HOUR..3 * DAY));
            marks.push((at, later));
            if let (Word::Refunded, Some(payment)) = (later, self.payments.last_mut()) {
                payment.shown.push((at.max(payment.shown[0].0), Listed::Refunded));
            }
        }
        self.orders[index].marks = marks;
    }

    pub fn money(&self) -> impl Iterator<Item = &Payment> + Clone {
        self.payments.iter().filter(|payment| payment.story != Story::Void)
    }

    pub fn amount_of(&self, payment: &Payment) -> i64 {
        self.orders[payment.order].amount
    }

    /// Whether a plainer story leaves the very same records, so that nobody could tell the truth
    /// from them. `docs/invoices.md` lists these.
    fn is_a_look_alike(&self) -> bool {
        // A late payment is no secret if we see the app credit it by the time that it is listed.
        let is_known = |payment: &Payment| {
            let order = &self.orders[payment.order];
            let credited = |(at, _): &(i64, Word)| {
                *at > 0 && payment.listed(at - 1).is_none_or(|(_, listed)| listed != Listed::Paid)
            };
            payment.story == Story::Late
                && order.made < 0
                && self.others_near(payment.order).all(|other| other.at > payment.at)
                && order.marks.first().is_some_and(credited)
                && order.marks.iter().all(|(_, word)| *word != Word::Delivered)
        };
        let money: Vec<_> = self.money().filter(|payment| !is_known(payment)).collect();
        let in_time = money.iter().filter(|payment| payment.story == Story::InTime).count();
        let passes_as_in_time = self.most_in_time(&money, &mut Vec::new()) > in_time;

        let passes_as_anothers_late_one = money.iter().any(|payment| {
            let newest = self.orders.iter().rposition(|order| order.made <= payment.at).unwrap();
            let same_amount = self.orders[newest].amount == self.amount_of(payment);
            newest != payment.order
                && (payment.story == Story::Late || payment.story == Story::Second && same_amount)
        });
        // An order that we see being marked paid takes a payment, its own or not.
        let marked_with_nothing_listed = self.orders.iter().enumerate().any(|(index, order)| {
            let Some((marked, Word::Paid)) = order.marks.first().copied() else { return false };
            let mut own = self.money().filter(|payment| payment.order == index);
            let unlisted = own.all(|payment| payment.listed(marked + MINUTE).is_none());
            marked > 0 && unlisted && self.others_near(index).next().is_some()
        });
        passes_as_in_time || passes_as_anothers_late_one || marked_with_nothing_listed
    }

    /// Other orders' payments of the same amount, made since the order was.
    fn others_near(&self, index: usize) -> impl Iterator<Item = &Payment> {
        let order = &self.orders[index];
        self.money().filter(move |payment| {
            payment.order != index
                && self.amount_of(payment) == order.amount
                && order.made - MINUTE <= payment.at
        })
    }

    /// How many of `payments` could each be an order's only one, made in its window.
    fn most_in_time(&self, payments: &[&Payment], taken: &mut Vec<usize>) -> usize {
        let Some((payment, rest)) = payments.split_first() else { return 0 };
        let mut most = self.most_in_time(rest, taken);
        for (index, order) in self.orders.iter().enumerate() {
            if !taken.contains(&index)
                && order.holds(payment.at)
                && order.amount == self.amount_of(payment)
            {
                taken.push(index);
                most = most.max(1 + self.most_in_time(rest, taken));
                taken.pop();
            }
        }
        most
    }
}
