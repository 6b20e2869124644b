//! Monthly bills for one payer, such as school fees. Nothing is left out for being hard to read.

use fastrand::Rng;

use super::history::{
    Billing, Credits, DAY, HOUR, History, Listed, MINUTE, Order, Payment, Story, Word,
};

/// The `after` of the shops that have one.
pub const AFTER: i64 = 10 * MINUTE;

const MONTH: i64 = 30 * DAY;
/// Singapay's lists show no older payment.
const LISTED_SINCE: i64 = -365 * DAY;
/// The daemon sees this many bills come due.
const MONTHS_WATCHED: i64 = 3;

impl History {
    pub fn generate_billing(seed: u64) -> Self {
        let random = &mut Rng::with_seed(seed ^ 0xb111);
        let has_a_va_for_each_bill = random.u8(..7) == 0;
        let (has_due_dates, is_issued_ahead) = (random.bool(), random.u8(..3) == 0);
        let credits = random.choice([Credits::Oldest, Credits::Newest, Credits::Meant]).unwrap();
        let sort = match has_a_va_for_each_bill {
            true => "a VA for each bill".into(),
            false => format!(
                "{}, {}, the app credits the {}",
                if is_issued_ahead { "issued a year ahead" } else { "issued monthly" },
                if has_due_dates { "due dates" } else { "no due dates" },
                format!("{credits:?}").to_lowercase()
            ),
        };
        let billing = Billing {
            sort,
            has_a_va_for_each_bill,
            credits,
            webhooks: Vec::new(),
            waits: random.bool(),
        };
        let mut history = Self {
            is_link: false,
            name: random.choice([None, Some("INV-0")]).unwrap().map(String::from),
            orders: Vec::new(),
            payments: Vec::new(),
            end: (MONTHS_WATCHED + 1) * MONTH,
            billing: Some(billing),
        };

        let months = match has_a_va_for_each_bill {
            true => random.choice([-1..0, 0..1, 1..2]).unwrap(),
            false => -random.choice([0, 1, 3, 11, 14, 26]).unwrap()..MONTHS_WATCHED,
        };
        let (first_day, first_month) = (random.i64(-MONTH..0), months.start);
        let latest = random.choice([9 * DAY, 9 * DAY, 25 * DAY, 45 * DAY]).unwrap();
        // The fee may go up once.
        let raised_from = random.i64(-12..24);
        for month in months {
            let billed_at = first_day + month * MONTH;
            let months_ahead = if is_issued_ahead { (month - first_month) % 12 } else { 0 };
            history.orders.push(Order {
                made: billed_at - months_ahead * MONTH,
                expires: has_due_dates.then_some(billed_at + 10 * DAY),
                amount: if month < raised_from { 50_000 } else { 75_000 },
                marks: Vec::new(),
            });
            history.draw_payment(billed_at + random.i64(HOUR..latest), random);
        }
        history
    }

    /// For the newest bill.
    fn draw_payment(&mut self, at: i64, random: &mut Rng) {
        let (order, bill) = (self.orders.len() - 1, self.orders.last_mut().unwrap());
        match random.u8(..100) {
            0..8 => return,
            8..14 => return bill.marks.push((at, Word::Paid)),
            _ => {}
        }
        // Three webhooks in ten are lost. Staff have long since put most of the old ones right.
        let is_lost = random.u8(..100) < if at < -MONTH { 2 } else { 30 };
        let heard_at = at + random.choice([0, 1, 3, 3, 5 * MINUTE]).unwrap();
        let webhooks = &mut self.billing.as_mut().unwrap().webhooks;
        webhooks.extend((!is_lost).then_some((heard_at, self.payments.len())));
        let listed_at = at + random.choice([0, 0, 0, 30, 4 * MINUTE]).unwrap();
        self.payments.push(Payment {
            order,
            story: if bill.holds(at) { Story::InTime } else { Story::Late },
            at,
            shown: Vec::from_iter((at > LISTED_SINCE).then_some((listed_at, Listed::Paid))),
        });
    }
}
