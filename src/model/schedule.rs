//! When to ask next.

use std::time::Duration;

/// No two requests about one transaction are ever closer than this.
pub const MIN_POLL_INTERVAL: Duration = Duration::from_secs(5);

const FLAGGED_CAP: Duration = Duration::from_secs(24 * 3600);

/// The pace of the checks on one kind of transaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pace {
    pub first_check: Duration,
    interval: Duration,
    max_interval: Duration,
}

impl Default for Pace {
    fn default() -> Self {
        Self {
            first_check: Duration::from_secs(5),
            interval: Duration::from_secs(10),
            max_interval: Duration::from_secs(15 * 60),
        }
    }
}

impl Pace {
    /// The only way to change the intervals. `None` when `interval` is under the floor.
    pub fn with(
        self,
        first_check: Option<Duration>,
        interval: Option<Duration>,
        max_interval: Option<Duration>,
    ) -> Option<Self> {
        let pace = Self {
            first_check: first_check.unwrap_or(self.first_check),
            interval: interval.unwrap_or(self.interval),
            max_interval: max_interval.unwrap_or(self.max_interval),
        };
        (pace.interval >= MIN_POLL_INTERVAL).then_some(pace)
    }

    pub fn interval(&self) -> Duration {
        self.interval
    }

    /// The longest gap, before jitter.
    pub fn cap(&self, flagged: bool) -> Duration {
        let cap = self.max_interval.max(self.interval);
        if flagged { cap.max(FLAGGED_CAP) } else { cap }
    }

    /// The wait after a check on a transaction of this age.
    pub fn gap(&self, age: Duration, flagged: bool, jitter: Jitter) -> Duration {
        let gap = (age / 3).clamp(self.interval, self.cap(flagged));
        gap + gap / 10 * u32::from(jitter.0) / u32::from(u8::MAX)
    }
}

/// Lengthens a gap by up to a tenth, so that rows created together drift apart.
#[derive(Clone, Copy, Debug)]
pub struct Jitter(pub u8);

/// The wait before retrying anything other than a check: the floor, doubled for each failure.
pub fn backoff(failures: u32, cap: Duration) -> Duration {
    MIN_POLL_INTERVAL.saturating_mul(2u32.saturating_pow(failures)).min(cap)
}
