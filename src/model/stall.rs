//! When work counts as stalled: some is due, and for a while none has been stored. The cause does
//! not matter, so this also finds what nobody has thought of.

use std::{fmt, time::Duration};

use super::kind::Kind;

/// Each is watched apart, so that one that goes on does not hide another that has stopped.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Work {
    Checks,
    Lists,
    Matching,
    WriteBacks,
    Webhooks,
    Callbacks,
    Source(String),
}

impl Work {
    /// What a request about this kind is for.
    pub fn on(kind: Kind) -> Self {
        if kind.is_invoice() { Self::Lists } else { Self::Checks }
    }
}

impl fmt::Display for Work {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Source(name) => write!(f, "source {name:?}"),
            other => f.write_str(other.into()),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::EnumString, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Backlog {
    /// Nothing is due, or a pause explains it.
    Empty,
    /// What is due is leased, or rests between two rounds.
    Held,
    Due,
}

/// How long one kind of work has gone with no sign that all is well. Failing to look is no sign.
#[derive(Default)]
pub struct Watch {
    quiet: Duration,
    /// This process has taken some on since any was last stored, so a lease excuses nothing.
    taken: bool,
    was_due: bool,
    stalled: bool,
}

impl Watch {
    pub fn took(&mut self) {
        self.taken = true;
    }

    /// By any replica.
    pub fn stored(&mut self) {
        *self = Self::default();
    }

    pub fn saw(&mut self, backlog: Backlog) {
        match backlog {
            Backlog::Empty => *self = Self::default(),
            // What was due may yet be done, which is not to say that it has been.
            Backlog::Held if !self.taken => {
                (self.quiet, self.stalled) = (Duration::ZERO, self.stalled && self.was_due)
            }
            Backlog::Held | Backlog::Due => self.was_due = true,
        }
    }

    pub fn pass(&mut self, span: Duration, patience: Duration) {
        self.quiet += span;
        self.stalled |= self.quiet >= patience;
    }

    pub fn is_stalled(&self) -> bool {
        self.stalled
    }

    pub fn has_unstored_work(&self) -> bool {
        self.taken
    }

    pub fn quiet(&self) -> Duration {
        self.quiet
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after_a_minute_of(backlog: Option<Backlog>, mut watch: Watch) -> Watch {
        for _ in 0..60 {
            backlog.into_iter().for_each(|backlog| watch.saw(backlog));
            watch.pass(Duration::from_secs(1), Duration::from_secs(60));
        }
        watch
    }

    #[test]
    fn only_an_empty_queue_or_anothers_lease_excuses_silence() {
        use Backlog::*;
        for (backlog, taken, stalled) in [
            (Some(Empty), true, false),
            (Some(Held), false, false),
            (Some(Held), true, true),
            (Some(Due), false, true),
            (None, false, true),
        ] {
            let watch = after_a_minute_of(backlog, Watch { taken, ..Watch::default() });
            assert_eq!(watch.is_stalled(), stalled, "{backlog:?}, taken: {taken}");
        }
    }

    #[test]
    fn a_lease_ends_a_stall_only_if_no_work_was_seen_to_be_due() {
        let unseen = after_a_minute_of(None, Watch::default());
        assert!(!after_a_minute_of(Some(Backlog::Held), unseen).is_stalled());

        let stalled = after_a_minute_of(Some(Backlog::Due), Watch::default());
        let mut watch = after_a_minute_of(Some(Backlog::Held), stalled);
        assert!(watch.is_stalled());
        watch.stored();
        assert!(!watch.is_stalled());
    }
}
