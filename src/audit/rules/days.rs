//! Whole days in Jakarta.

use std::fmt;

use chrono::{NaiveDate, NaiveTime, TimeDelta};

use crate::model::{JAKARTA, Time, span::Span};

/// Both ends are in it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Days {
    pub first: NaiveDate,
    pub last: NaiveDate,
}

pub fn day_of(time: Time) -> NaiveDate {
    time.with_timezone(&JAKARTA).date_naive()
}

fn start_of(day: NaiveDate) -> Time {
    (day.and_time(NaiveTime::MIN) - JAKARTA).and_utc()
}

impl Days {
    pub fn only(day: NaiveDate) -> Self {
        Self { first: day, last: day }
    }

    /// It ends at the first moment of the next day.
    pub fn span(self) -> Span {
        Span { from: start_of(self.first), to: start_of(self.last) + TimeDelta::days(1) }
    }

    pub fn holds(self, time: Time) -> bool {
        (self.first..=self.last).contains(&day_of(time))
    }

    /// The fewest runs of days that hold just `days`, which are in order.
    pub fn runs(days: impl IntoIterator<Item = NaiveDate>) -> Vec<Self> {
        let mut runs: Vec<Self> = Vec::new();
        for day in days {
            match runs.last_mut() {
                Some(run) if run.last.succ_opt() == Some(day) => run.last = day,
                _ => runs.push(Self::only(day)),
            }
        }
        runs
    }
}

impl fmt::Display for Days {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.first == self.last {
            true => self.first.fmt(f),
            false => write!(f, "{} to {}", self.first, self.last),
        }
    }
}
