//! How the daemon is watched: logs, metrics and health.

mod health;
mod http;
mod logs;
mod metrics;
pub mod odd_dates;
pub mod repeats;

pub use health::{Health, Loop, names};
pub use http::serve;
pub use logs::{start_logging, stop_logging};
pub use metrics::{Metrics, Totals};
