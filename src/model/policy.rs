//! The polling settings of one kind.

use std::{collections::BTreeMap, time::Duration};

use super::{description::describe, kind::Kind, schedule::Pace, status::Status};

#[derive(Clone, Debug, PartialEq)]
pub struct Policy {
    pub pace: Pace,
    pub not_found_grace: Duration,
    pub review_after: Duration,
    /// For each final status, how long after it to ask again, in rising order.
    pub recheck: BTreeMap<Status, Vec<Duration>>,
}

impl Default for Policy {
    fn default() -> Self {
        let hour = Duration::from_secs(3600);
        Self {
            pace: Pace::default(),
            not_found_grace: hour / 2,
            review_after: hour * 24,
            recheck: BTreeMap::from([(Status::Expired, vec![hour, hour * 24])]),
        }
    }
}

impl Policy {
    /// What this general policy means for a kind that has no settings of its own.
    pub fn for_kind(&self, kind: Kind) -> Self {
        let least = describe(kind).least_interval;
        let pace = self.pace.with(None, Some(self.pace.interval().max(least)), None);
        Self { pace: pace.unwrap_or(self.pace), ..self.clone() }
    }
}
