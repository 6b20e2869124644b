//! How one POST to the merchant's app ended, and whether the app's own code may have run.

use std::time::Duration;

use super::{schedule::backoff, text::Text};

/// A slower answer may come from a proxy that has given up on a handler that is still at work.
const AT_THE_DOOR: Duration = Duration::from_secs(2);
const LONGEST_ASKED_HOLD: Duration = Duration::from_secs(30 * 60);
const LONGEST_OUTAGE_HOLD: Duration = Duration::from_secs(60);

#[derive(Clone, Debug, PartialEq)]
pub enum PostResult {
    Accepted,
    Failed(Failure),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Failure {
    pub kind: FailureKind,
    /// Short, and safe to log.
    pub why: Text,
    /// The reply's status, its `Location` and the start of its body. It is never logged.
    pub reply: Option<Text>,
    pub hold: Option<EndpointHold>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FailureKind {
    /// The app's code did not run.
    TurnedAway,
    /// The app's code may have run, and has answered with an error.
    Refused,
    /// The app's code may have run, and may still be running.
    Unanswered,
}

/// Why nothing at all should be sent to an endpoint for a while.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EndpointHold {
    Unreachable,
    /// By `Retry-After`.
    Asked(Duration),
}

impl FailureKind {
    /// Of a reply that is not a 2xx, and that had ended after `took`.
    pub fn of_status(status: u16, took: Duration) -> Self {
        match status {
            301..=303 | 401 | 403..=405 | 419 | 429 | 503 if took <= AT_THE_DOOR => {
                Self::TurnedAway
            }
            408 | 499 | 502..=504 | 520.. => Self::Unanswered,
            _ => Self::Refused,
        }
    }
}

impl Failure {
    pub fn new(kind: FailureKind, why: impl AsRef<str>) -> Self {
        Self { kind, why: Text::new(why), reply: None, hold: None }
    }
}

impl EndpointHold {
    /// `holds_before` counts the holds since the endpoint last gave an ordinary answer.
    pub fn length(self, holds_before: u32) -> Duration {
        match self {
            Self::Unreachable => backoff(holds_before, LONGEST_OUTAGE_HOLD),
            Self::Asked(wait) => wait.clamp(Duration::from_secs(1), LONGEST_ASKED_HOLD),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_quick_answer_from_the_door_shows_that_no_code_ran() {
        let turned_away = |millis| {
            let took = Duration::from_millis(millis);
            let is_turned_away =
                |status: &u16| FailureKind::of_status(*status, took) == FailureKind::TurnedAway;
            Vec::from_iter((300..1000).filter(is_turned_away))
        };
        assert_eq!(turned_away(2000), [301, 302, 303, 401, 403, 404, 405, 419, 429, 503]);
        assert!(turned_away(2001).is_empty());
    }
}
