//! Holds what became of each order against the truth.

use std::fmt;

use super::history::{DAY, HOUR, History, Listed, MINUTE, Payment, Story, Word};

/// What the daemon made of one order.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Ending {
    /// It was pending when the daemon looked.
    pub was_tracked: bool,
    /// How often we wrote the word for success, and with which payment.
    pub booked: usize,
    pub paid_by: Option<usize>,
    /// We wrote these words at some time.
    pub expired: bool,
    pub refunded: bool,
    /// For any reason but its age.
    pub flagged: bool,
}

#[derive(Debug, Default)]
pub struct Tally {
    histories: usize,
    /// Orders that the app never marked, so that their word was ours to find.
    left_to_us: usize,
    /// Each fault is a seed and an order.
    wrong_success: Vec<(u64, usize)>,
    wrong_expired: Vec<(u64, usize)>,
    wrong_refund: Vec<(u64, usize)>,
    used_twice: Vec<(u64, usize)>,
    /// Of the orders left to us, those that have only one reading...
    clear: usize,
    /// ...and of all that have, those that were flagged or left without their word.
    missed: Vec<(u64, usize)>,
}

/// What anybody who looked at the table at the same moments could know of an order.
struct Sight {
    /// It cannot have been paid later.
    until: i64,
    /// We saw it pending, and then marked paid: a webhook did that.
    must_have_a_payment: bool,
    /// Its word says failed.
    failed: bool,
    /// It left pending for a word that the settings do not name.
    unnamed: bool,
}

impl Tally {
    /// `looks` are the moments at which the daemon read the whole table.
    pub fn judge(&mut self, seed: u64, history: &History, looks: &[i64], endings: &[Ending]) {
        self.histories += 1;
        let sights: Vec<_> = (0..endings.len()).map(|order| sight(history, order, looks)).collect();
        let readings = readings(history, &sights);
        for (index, (order, ending)) in history.orders.iter().zip(endings).enumerate() {
            let own = || history.money().filter(|payment| payment.order == index);
            let paid = own().next().is_some();
            let paid_in_time = own().any(|payment| payment.story == Story::InTime);
            let refunded = own()
                .any(|payment| payment.shown.iter().any(|(_, listed)| *listed == Listed::Refunded));
            let left_to_us = order.marks.is_empty();
            self.left_to_us += usize::from(left_to_us);

            let stays_expired =
                left_to_us && ending.expired && ending.booked == 0 && !ending.flagged;
            let shared = endings[..index]
                .iter()
                .any(|other| ending.paid_by.is_some() && other.paid_by == ending.paid_by);
            let in_doubt = readings.iter().any(|reading| reading[index] != paid_in_time)
                || is_near_a_stray_payment(history, index)
                || may_be_a_new_customers(history, index)
                || paid && sights[index].unnamed;
            let one_reading = !in_doubt;
            let right_word = match paid {
                _ if !left_to_us => true,
                true => ending.booked == 1,
                false => ending.expired == order.expires.is_some(),
            };
            self.clear += usize::from(one_reading && left_to_us);
            for (faults, is_fault) in [
                (&mut self.wrong_success, ending.booked > 0 && !paid),
                (&mut self.wrong_expired, ending.expired && paid_in_time || stays_expired && paid),
                (&mut self.wrong_refund, ending.refunded && !refunded),
                (&mut self.used_twice, ending.booked > 1 || shared),
                (&mut self.missed, one_reading && (ending.flagged || !right_word)),
            ] {
                faults.extend(is_fault.then_some((seed, index)));
            }
        }
    }

    #[track_caller]
    pub fn assert_sound(&self) {
        println!("{self}");
        let wrong =
            [&self.wrong_success, &self.wrong_expired, &self.wrong_refund, &self.used_twice];
        let first = |faults: &[(u64, usize)]| format!("{:?}", &faults[..faults.len().min(10)]);
        assert!(
            wrong.iter().all(|faults| faults.is_empty()),
            "{self}: {:?}",
            wrong.map(|faults| first(faults))
        );
        assert!(self.missed.len() * 50 <= self.clear, "{self}: {}", first(&self.missed));
        assert!(self.clear * 2 > self.left_to_us, "too few orders are clear to prove much: {self}");
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{} histories, {} orders left to us: {} wrong successes, {} wrongly expired, {} wrongly \
             refunded, {} payments used twice; {} have one reading, and {} of those end flagged or \
             unsettled ({:.2}%)",
            self.histories,
            self.left_to_us,
            self.wrong_success.len(),
            self.wrong_expired.len(),
            self.wrong_refund.len(),
            self.used_twice.len(),
            self.clear,
            self.missed.len(),
            self.missed.len() as f64 * 100.0 / self.clear as f64,
        )
    }
}

fn sight(history: &History, index: usize, looks: &[i64]) -> Sight {
    let order = &history.orders[index];
    let left = order.marks.first().map(|(at, _)| *at);
    let seen_left = left.and_then(|left| looks.iter().copied().find(|look| *look >= left));
    let word = order.marks.iter().rfind(|(at, _)| Some(*at) <= seen_left).map(|(_, word)| *word);
    let seen_pending = looks.iter().any(|look| order.made <= *look && Some(*look) < left);
    Sight {
        until: order.expires.into_iter().chain(seen_left).min().map_or(i64::MAX, |at| at + MINUTE),
        must_have_a_payment: seen_pending
            && matches!(word, Some(Word::Paid | Word::Shipped | Word::Refunded))
            && history
                .money()
                .any(|payment| payment.order == index && payment.story == Story::InTime),
        failed: word == Some(Word::Failed),
        unnamed: matches!(word, Some(Word::Delivered | Word::Cancelled)),
    }
}

/// Every way in which the payments that were made in time could have come about: for each, which
/// orders it pays.
fn readings(history: &History, sights: &[Sight]) -> Vec<Vec<bool>> {
    let mut readings = vec![vec![false; sights.len()]];
    for payment in history.money().filter(|payment| payment.story == Story::InTime) {
        let could_pay = |index: &usize| {
            let (order, sight) = (&history.orders[*index], &sights[*index]);
            order.amount == history.amount_of(payment)
                && (order.made - MINUTE..=sight.until).contains(&payment.at)
                && !sight.failed
        };
        let extend = |reading: &Vec<bool>| {
            let free = (0..sights.len()).filter(could_pay).filter(|index| !reading[*index]);
            Vec::from_iter(free.map(|index| {
                let mut reading = reading.clone();
                reading[index] = true;
                reading
            }))
        };
        readings = readings.iter().flat_map(extend).collect();
    }
    readings.retain(|reading| {
        reading.iter().zip(sights).all(|(paid, sight)| *paid || !sight.must_have_a_payment)
    });
    assert!(!readings.is_empty(), "the truth is a reading: {history:#?}");
    readings
}

/// Another order's second payment could be this one's, had its time or amount been slightly wrong.
fn is_near_a_stray_payment(history: &History, index: usize) -> bool {
    let order = &history.orders[index];
    let near = |payment: &Payment| {
        order.made - 10 * HOUR <= payment.at
            && order.expires.is_none_or(|at| payment.at <= at + 7 * DAY)
    };
    let unpaid = history.money().all(|payment| payment.order != index);
    unpaid && history.money().any(|payment| payment.story == Story::Second && near(payment))
}

/// The VA's first payment bears a name that no order has, and the order never expires: the number
/// may have been given to somebody else since.
fn may_be_a_new_customers(history: &History, index: usize) -> bool {
    let first = history.money().min_by_key(|payment| payment.at);
    history.name.as_deref() == Some("CUSTOMER")
        && history.orders[index].expires.is_none()
        && first.is_some_and(|first| first.order == index)
}
