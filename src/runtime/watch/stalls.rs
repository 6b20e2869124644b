//! Notices when work is due and none is being stored, whatever the cause, and says so.

use std::{cell::Cell, collections::BTreeMap, rc::Rc, sync::Arc, time::Duration};

use tokio::time::sleep;
use tracing::{error, info};

use super::{
    backlogs::{self, Scope},
    outages::Outages,
};
use crate::{
    config::Singapay,
    db::Connector,
    gateway::{Keyring, priority::SLOT_SHARES, schedule::InFlightLimit, store::claims::LeaseTerms},
    job::postgres::Postgres,
    model::{stall::Work, transaction::AccountId},
    observe::{Health, Metrics, names, repeats::log_once},
};

/// Time is counted in ticks, so that a process that was frozen does not wake up stalled.
const TICK: Duration = Duration::from_secs(1);
const LOOK_EVERY: Duration = Duration::from_secs(5);
const MINUTE: Duration = Duration::from_secs(60);

/// How long work may be due with none of it stored.
pub struct Patience {
    /// And for a token before it.
    for_a_reply: Duration,
    /// More, while the budget is spent on other work.
    for_a_turn: Duration,
}

impl Patience {
    pub fn new(singapay: &Singapay, spacing: Duration) -> Self {
        let count = |count: usize| u32::try_from(count).unwrap_or(u32::MAX);
        let one_slot = spacing.max(singapay.timeout / count(singapay.max_in_flight));
        Self {
            for_a_reply: MINUTE.max(singapay.timeout * 2 + LOOK_EVERY * 4),
            for_a_turn: one_slot * count(SLOT_SHARES.len() + singapay.credentials.len()),
        }
    }

    pub fn longest(&self) -> Duration {
        self.for_a_reply + self.for_a_turn
    }

    fn with(&self, work: &Work, has_room: bool) -> Duration {
        match work {
            Work::Checks | Work::Lists if has_room => self.for_a_reply,
            Work::Checks | Work::Lists => self.longest(),
            // Two searches of a large table may each take most of a statement's time-out.
            Work::Source(_) => MINUTE + LOOK_EVERY * 3,
            Work::Matching | Work::WriteBacks | Work::Webhooks | Work::Callbacks => MINUTE,
        }
    }
}

pub struct Stalls {
    pub db: Postgres,
    pub connector: Rc<Connector>,
    pub outages: Rc<Outages>,
    pub keyring: Rc<Keyring>,
    pub in_flight: Rc<InFlightLimit>,
    pub watched: Vec<Work>,
    pub patience: Patience,
    pub terms: LeaseTerms,
    pub default_account: AccountId,
    pub dry_runs: Vec<String>,
    pub live_sources: Vec<String>,
    pub health: Arc<Health>,
    pub metrics: Arc<Metrics>,
}

impl Stalls {
    /// Three loops, so that a Postgres that does not answer cannot hold up the verdict.
    pub async fn run(self) {
        let (has_room, answers) = (Cell::new(true), Cell::new(false));
        tokio::join!(
            self.keep_looking(&has_room),
            self.keep_asking(&answers),
            self.keep_judging(&has_room, &answers)
        );
    }

    async fn keep_looking(&self, has_room: &Cell<bool>) {
        let mut steps = BTreeMap::new();
        loop {
            match self.look().await {
                Ok(room) => has_room.set(room && self.in_flight.taken() == 0),
                Err(error) => self.db.complain("looking for stalled work", &error),
            }
            if let Err(error) = self.share(&mut steps).await {
                self.db.complain("sharing progress", &error);
            }
            if let Some(why) = self.connector.crowding() {
                log_once!(warn, "connections_limited", why.error, fix = why.fix);
            }
            sleep(LOOK_EVERY).await;
        }
    }

    /// Returns whether the budget has room.
    async fn look(&self) -> sqlx::Result<bool> {
        let scope = Scope {
            default_account: &self.default_account,
            accounts: &self.keyring.unpaused(),
            dry_runs: &self.dry_runs,
            live_sources: &self.live_sources,
            terms: &self.terms,
        };
        let found = self.db.queue.run(async |conn| backlogs::backlogs(conn, &scope).await).await?;
        let mut watches = self.db.progress.watches.borrow_mut();
        for work in &self.watched {
            watches.entry(work.clone()).or_default().saw(found.of(work));
        }
        Ok(found.budget_has_room)
    }

    /// A replica may find that the others always get to the work first. `known` is each count as
    /// this replica last left it.
    async fn share(&self, known: &mut BTreeMap<String, i64>) -> sqlx::Result<()> {
        // If this fails they are not told later, when it would pass for news.
        let advanced = Vec::from_iter(self.db.progress.unshared.take());
        let was_known = !known.is_empty();
        let before = std::mem::take(known);
        *known = self.db.pool.run(async |conn| backlogs::share(conn, &advanced).await).await?;
        for work in &self.watched {
            let name = work.to_string();
            let steps = known.entry(name.clone()).or_default();
            if was_known && before.get(&name) != Some(steps) {
                self.db.progress.watches.borrow_mut().entry(work.clone()).or_default().stored();
            }
            *steps += i64::from(advanced.contains(work));
        }
        Ok(())
    }

    async fn keep_asking(&self, answers: &Cell<bool>) {
        loop {
            let is_near =
                self.longest_quiet(|work| !matches!(work, Work::Source(_))) > MINUTE * 3 / 4;
            answers.set(is_near && self.outages.answers_afresh().await);
            sleep(LOOK_EVERY).await;
        }
    }

    async fn keep_judging(&self, has_room: &Cell<bool>, answers: &Cell<bool>) {
        let (mut reported, mut sources_well_for) = (Vec::new(), MINUTE);
        loop {
            sleep(TICK).await;
            self.metrics.set_refused_tokens(self.keyring.paused());
            let stalled = self.tick(has_room.get());
            let source_fails = self.longest_quiet(|it| matches!(it, Work::Source(_))) > MINUTE / 2;
            sources_well_for = if source_fails { Duration::ZERO } else { sources_well_for + TICK };
            let may_help = |work| self.restart_may_help(work, sources_well_for);
            let wants_restart = answers.get() && stalled.iter().any(may_help);
            self.health.set_stalled(stalled.clone(), wants_restart);
            self.report(&mut reported, stalled);
        }
    }

    fn tick(&self, has_room: bool) -> Vec<Work> {
        let mut watches = self.db.progress.watches.borrow_mut();
        let stalled = self.watched.iter().filter(|&work| {
            let watch = watches.entry(work.clone()).or_default();
            watch.pass(TICK, self.patience.with(work, has_room));
            watch.is_stalled()
        });
        stalled.cloned().collect()
    }

    /// A source that cannot be read would keep a new process from starting at all, and the work
    /// that needs it takes a moment to follow when it can be again.
    fn restart_may_help(&self, work: &Work, sources_well_for: Duration) -> bool {
        let needs_sources =
            matches!(work, Work::Source(_) | Work::Matching | Work::WriteBacks | Work::Webhooks);
        self.longest_quiet(|it| it == work) >= MINUTE
            && (!needs_sources || sources_well_for >= MINUTE / 2)
    }

    fn longest_quiet(&self, among: impl Fn(&Work) -> bool) -> Duration {
        let watches = self.db.progress.watches.borrow();
        let those = watches.iter().filter(|(work, _)| among(work));
        those.map(|(_, watch)| watch.quiet()).max().unwrap_or_default()
    }

    /// `reported` is all that has stalled since nothing was.
    fn report(&self, reported: &mut Vec<Work>, mut stalled: Vec<Work>) {
        if stalled.is_empty() {
            if !reported.is_empty() {
                info!(event = "stall_ended", work = names(&std::mem::take(reported)));
            }
            return;
        }
        stalled.retain(|work| !reported.contains(work));
        if !stalled.is_empty() {
            let last_error = self.db.progress.last_error.borrow();
            let last_error = last_error.as_ref().filter(|(_, at)| at.elapsed() < MINUTE);
            error!(
                event = if reported.is_empty() { "stalled" } else { "stall_widened" },
                work = names(&stalled),
                error = last_error.map(|(error, _)| error.as_str()),
                fix = "look at the errors before this one, run `check`, and look for long-held \
                       locks in pg_stat_activity",
                "work is due, or may be, and none has been stored"
            );
            reported.extend(stalled);
        }
    }
}
