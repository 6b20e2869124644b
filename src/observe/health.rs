//! Whether the loops are turning, and whether they can do any work.

use std::{
    collections::BTreeMap,
    sync::{
        Mutex, PoisonError,
        atomic::{AtomicBool, Ordering},
    },
    time::{Duration, Instant},
};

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
    Callback,
    Chores,
}

#[derive(Default)]
pub struct Health {
    beats: Mutex<BTreeMap<Loop, Instant>>,
    ready: AtomicBool,
}

impl Health {
    pub fn beat(&self, name: Loop) {
        self.beats.lock().unwrap_or_else(PoisonError::into_inner).insert(name, Instant::now());
    }

    pub fn stuck(&self, now: Instant) -> Option<Loop> {
        let beats = self.beats.lock().unwrap_or_else(PoisonError::into_inner);
        beats.iter().find(|(_, at)| now.duration_since(**at) > STUCK_AFTER).map(|(name, _)| *name)
    }

    /// Returns whether it was ready before.
    pub fn set_ready(&self, ready: bool) -> bool {
        self.ready.swap(ready, Ordering::Relaxed)
    }

    pub fn is_ready(&self) -> bool {
        self.ready.load(Ordering::Relaxed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_loop_that_stops_beating_is_named() {
        let health = Health::default();
        health.beat(Loop::Commit);
        assert_eq!(health.stuck(Instant::now()), None);
        assert_eq!(health.stuck(Instant::now() + STUCK_AFTER * 2), Some(Loop::Commit));
    }
}
