//! What the open transactions ask of the budget, and how long new ones will wait for it.

use std::{collections::HashMap, time::Duration};

use serde::Serialize;
use strum::VariantArray;

use crate::{
    gateway::priority::Class,
    model::{
        channel::AccountChannel,
        kind::Kind,
        pause::Scope,
        policy::Policy,
        rate::Rate,
        reading::{PAGE_SIZE, QUIET_ROUNDS, WORTH_A_LIST},
        schedule::Jitter,
    },
};

/// At worst. Most rounds of a list are one request.
const PAGES_A_ROUND: u32 = 2;
/// What the gap between two probes of a pause grows to, in seconds.
const PROBE_GAP: f64 = 60.0;
const DAY: f64 = 24.0 * 3600.0;

/// Rows of one channel that have a check ahead, and are of about the same age.
pub struct Cohort {
    pub channel: AccountChannel,
    pub pending: bool,
    pub flagged: bool,
    pub class: Class,
    pub age: Duration,
    pub count: u32,
    pub due: u32,
    /// The length of the channel's list, if it has been read.
    pub pages: Option<u32>,
}

#[derive(Debug, Serialize)]
pub struct Forecast {
    pub rate_limit: String,
    pub requests_a_minute: Demand,
    /// For one check of each pending row, and one round of each list.
    pub one_pass_seconds: u64,
    /// From the newest transaction's coming due to its request.
    pub first_check_seconds: u64,
    /// From a payment to its being seen, for the newest invoice...
    pub newest_payment_seconds: u64,
    /// ...and for any other of the last day.
    pub any_payment_seconds: u64,
    #[serde(skip)]
    pub is_short: bool,
}

#[derive(Debug, Serialize)]
pub struct Demand {
    pub rows: u64,
    pub lists: u64,
    pub probes: u64,
}

/// Requests a second, and for one pass.
#[derive(Clone, Copy, Default)]
struct Load {
    rate: f64,
    pass: f64,
}

#[derive(Default)]
struct Loads {
    /// These two are for fresh work and for the background.
    rows: [Load; 2],
    lists: [Load; 2],
    probes: f64,
    /// Background checks that are due.
    backlog: f64,
    /// The longest, of the lists with a fresh invoice.
    interval: Option<Duration>,
}

pub fn forecast<'a>(
    cohorts: &[Cohort],
    pauses: &[&Scope],
    policy: impl Fn(Kind) -> &'a Policy,
    limit: &Rate,
) -> Forecast {
    let Loads { rows, lists, probes, backlog, interval } = loads(cohorts, pauses, &policy);
    let (budget, slot) = (limit.per_second(), limit.spacing().as_secs_f64());

    // The other classes take no more than their shares from fresh work, and rows half of the rest.
    let background = rows[1].rate + lists[1].rate + backlog / 60.0;
    let fresh = budget
        - background.min(budget * Class::Background.share())
        - probes.min(budget * Class::Probe.share());
    let for_lists = fresh - rows[0].rate.min(fresh / 2.0);

    // At worst a slot has just gone, and each kind of other work has one turn first.
    let one_if = |rate: f64| if rate > 0.0 { 1.0 } else { 0.0 };
    let round = f64::from(PAGES_A_ROUND);
    let slots_ahead = 1.0 + one_if(background) + one_if(probes);
    let first_check = slot * (slots_ahead + one_if(rows[0].rate) + round * one_if(lists[0].rate));
    let invoices = Kind::VARIANTS.iter().filter(|kind| kind.is_invoice());
    // A list that nothing waits on may not be read before a new invoice's first check.
    let paces = invoices.map(|kind| policy(*kind).pace);
    let interval = interval.or(paces.map(|pace| pace.interval().max(pace.first_check)).max());
    let others = one_if(rows[0].rate) + round * one_if(lists[0].pass - round);
    let newest = interval.unwrap_or_default().as_secs_f64() + slot * (slots_ahead + others + round);
    // The youngest lists have every other turn, and the rest share what is left.
    let any = newest.max(2.0 * lists[0].pass / for_lists);

    let total = |of: fn(&Load) -> f64, loads: [Load; 2]| loads.iter().map(of).sum::<f64>();
    let (row_rate, list_rate) = (total(|load| load.rate, rows), total(|load| load.rate, lists));
    let a_minute = |rate: f64| (rate * 60.0).round() as u64;
    let seconds = |span: f64| span.ceil() as u64;
    Forecast {
        rate_limit: limit.to_string(),
        requests_a_minute: Demand {
            rows: a_minute(row_rate),
            lists: a_minute(list_rate),
            probes: a_minute(probes),
        },
        one_pass_seconds: seconds(
            (total(|load| load.pass, rows) + total(|load| load.pass, lists)) * slot,
        ),
        first_check_seconds: seconds(first_check),
        newest_payment_seconds: seconds(newest),
        any_payment_seconds: seconds(any),
        is_short: row_rate + list_rate + probes > budget,
    }
}

fn loads<'a>(cohorts: &[Cohort], pauses: &[&Scope], policy: impl Fn(Kind) -> &'a Policy) -> Loads {
    let wants_probe = |it: &&Cohort| it.due > 0 || it.pending && it.channel.kind.is_invoice();
    let probed = pauses
        .iter()
        .filter(|scope| cohorts.iter().filter(wants_probe).any(|it| scope.covers(&it.channel)));
    let mut loads = Loads { probes: probed.count() as f64 / PROBE_GAP, ..Loads::default() };
    let mut channels = HashMap::<_, Vec<_>>::new();
    for cohort in cohorts.iter().filter(|it| !pauses.iter().any(|scope| scope.covers(&it.channel)))
    {
        if cohort.class != Class::Fresh {
            loads.backlog += f64::from(cohort.due);
        }
        match cohort.pending {
            true => channels.entry(&cohort.channel).or_default().push(cohort),
            // A recheck is a request or so, and most are within a day.
            false => loads.rows[1].rate += f64::from(cohort.count) / DAY,
        }
    }
    for (channel, cohorts) in channels {
        loads.add(&cohorts, channel.kind, policy(channel.kind));
    }
    loads
}

impl Loads {
    /// The pending rows of one channel.
    fn add(&mut self, cohorts: &[&Cohort], kind: Kind, policy: &Policy) {
        let interval = policy.pace.interval();
        let singly = |cohort: &&Cohort| {
            let (count, gap) =
                (f64::from(cohort.count), policy.pace.gap(cohort.age, cohort.flagged, Jitter(0)));
            Load { rate: count / gap.as_secs_f64(), pass: count }
        };
        let all = cohorts.iter().map(singly).fold(Load::default(), Load::plus);
        let is_worth_a_list = all.rate * interval.as_secs_f64() >= WORTH_A_LIST as f64;
        let pages = match kind.has_list() {
            true if kind.is_invoice() && cohorts[0].pages == Some(1) => 1.0,
            true if kind.is_invoice() => 1.0 + 1.0 / f64::from(QUIET_ROUNDS + 1),
            true if is_worth_a_list => (all.pass / f64::from(PAGE_SIZE)).ceil(),
            _ => {
                for cohort in cohorts {
                    let load = &mut self.rows[usize::from(cohort.class != Class::Fresh)];
                    *load = load.plus(singly(cohort));
                }
                return;
            }
        };
        let fresh = cohorts.iter().any(|cohort| cohort.class == Class::Fresh);
        let rate = pages / interval.as_secs_f64();
        let rate = if kind.is_invoice() { rate } else { rate.min(all.rate) };
        let load = &mut self.lists[usize::from(!fresh)];
        *load = load.plus(Load { rate, pass: pages });
        self.interval = self.interval.max((fresh && kind.is_invoice()).then_some(interval));
    }
}

impl Load {
    fn plus(self, other: Self) -> Self {
        Self { rate: self.rate + other.rate, pass: self.pass + other.pass }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::transaction::AccountId;

    fn cohort(kind: Kind, account: usize, class: Class, count: u32) -> Cohort {
        let channel = AccountChannel { kind, account: AccountId(account.to_string()) };
        let age = Duration::from_secs(if class == Class::Fresh { 5 } else { 1_000_000 });
        Cohort {
            channel,
            pending: true,
            flagged: false,
            class,
            age,
            count,
            due: count,
            pages: None,
        }
    }

    fn by_default(cohorts: &[Cohort], pauses: &[&Scope]) -> Forecast {
        let policy = Policy::default();
        forecast(cohorts, pauses, |_| &policy, &Rate::default())
    }

    #[test]
    fn a_backlog_costs_a_new_transaction_one_slot_however_large() {
        let idle = by_default(&[], &[]);
        let behind = by_default(&[cohort(Kind::Card, 0, Class::Background, 1_000_000)], &[]);
        assert_eq!((idle.is_short, behind.is_short), (false, true));
        assert_eq!((idle.first_check_seconds, behind.first_check_seconds), (2, 4));
        assert_eq!((idle.any_payment_seconds, behind.any_payment_seconds), (16, 18));
    }

    #[test]
    fn a_list_costs_the_same_for_any_number_of_invoices_and_a_paused_one_only_its_probes() {
        let cohorts = [0, 0, 1].map(|account| cohort(Kind::VaNumber, account, Class::Fresh, 500));
        let Demand { rows, lists, probes } =
            by_default(&cohorts, &[&Scope::from(&cohorts[2].channel)]).requests_a_minute;
        assert_eq!((rows, lists, probes), (0, 7, 1));
    }
}
