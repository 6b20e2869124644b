//! Whether the process is doing its work, and whether a restart might help.

use std::{
    collections::BTreeMap,
    sync::{Mutex, MutexGuard, PoisonError},
    time::{Duration, Instant},
};

use crate::{db::OutageCause, model::stall::Work};

/// Longer than any loop's sleep plus a call to a database that does not answer.
const STUCK_AFTER: Duration = Duration::from_secs(180);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, strum::Display)]
#[strum(serialize_all = "snake_case")]
pub enum Loop {
    Dispatch,
    Commit,
    Match,
    Discovery,
    WriteBack,
    Webhook,
    Callback,
    Chores,
}

#[derive(Default)]
pub struct Health(Mutex<State>);

#[derive(Default)]
struct State {
    beats: BTreeMap<Loop, Instant>,
    started: bool,
    outage: Option<OutageCause>,
    stalled: Vec<Work>,
    wants_restart: bool,
}

impl Health {
    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn beat(&self, name: Loop) {
        self.state().beats.insert(name, Instant::now());
    }

    pub fn set_started(&self) {
        self.state().started = true;
    }

    pub fn set_outage(&self, cause: Option<OutageCause>) {
        self.state().outage = cause;
    }

    pub fn set_stalled(&self, stalled: Vec<Work>, wants_restart: bool) {
        let mut state = self.state();
        (state.stalled, state.wants_restart) = (stalled, wants_restart);
    }

    pub fn database_is_up(&self) -> bool {
        let state = self.state();
        state.started && state.outage.is_none()
    }

    pub fn is_stalled(&self) -> bool {
        !self.state().stalled.is_empty()
    }

    /// The error says why it should be restarted.
    pub fn liveness(&self, now: Instant) -> Result<(), String> {
        let state = self.state();
        if state.wants_restart {
            return Err(format!("stalled, though Postgres answers: {}", names(&state.stalled)));
        }
        let mut stuck = state.beats.iter().filter(|(_, at)| now.duration_since(**at) > STUCK_AFTER);
        stuck.next().map_or(Ok(()), |(name, _)| Err(format!("the {name} loop is stuck")))
    }

    pub fn readiness(&self) -> Result<(), String> {
        match &*self.state() {
            State { outage: Some(cause), .. } => Err(format!("Postgres {cause}")),
            State { started: false, .. } => Err("starting".into()),
            State { stalled, .. } if stalled.is_empty() => Ok(()),
            State { stalled, .. } => Err(format!("stalled: {}", names(stalled))),
        }
    }
}

pub fn names(work: &[Work]) -> String {
    Vec::from_iter(work.iter().map(Work::to_string)).join(", ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_loop_that_stops_beating_is_named() {
        let health = Health::default();
        health.beat(Loop::Commit);
        assert_eq!(health.liveness(Instant::now()), Ok(()));
        let later = Instant::now() + STUCK_AFTER * 2;
        assert_eq!(health.liveness(later), Err("the commit loop is stuck".into()));
    }
}
