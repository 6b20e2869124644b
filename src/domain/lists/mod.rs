//! Our copy of Singapay's lists: what has been read whole, and which page to read next.
//!
//! A list has two readers, which never wait for each other. One follows its head, for new entries
//! and old ones just processed. The other catches up on the past, as far as some number needs it.

mod catch_up;
mod reading;
mod span;

use std::time::Duration;

use strum::{EnumString, IntoStaticStr};

pub use self::{
    catch_up::{Need, plan},
    reading::{Filter, Goal, Head, PageSummary, Query, Reading, Step},
    span::Span,
};

/// Singapay's lists reach back twelve months.
pub const MEMORY: Duration = Duration::from_secs(360 * 24 * 3600);
/// How late an entry may appear, or be backdated, and still be found by reading on from a span.
const OVERLAP: Duration = Duration::from_secs(30 * 60);

#[derive(Clone, Copy, Debug, PartialEq, Eq, EnumString, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Reader {
    Head,
    Past,
}

#[cfg(test)]
mod tests;
