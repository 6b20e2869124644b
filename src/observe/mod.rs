//! How the daemon is watched: logs, metrics and health.

pub mod future_dates;
mod health;
mod http;
mod logs;
mod metrics;
pub mod repeats;

pub use health::{Health, Loop, names};
pub use http::serve;
pub use logs::{start_logging, stop_logging};
pub use metrics::{Metrics, Totals};
