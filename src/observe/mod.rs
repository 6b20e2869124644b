//! How the daemon is watched: logs, metrics and health.

mod gauges;
mod health;
mod http;
mod logs;
mod metrics;
pub mod odd_dates;
pub mod repeats;

pub use self::gauges::{Gauges, Group};
pub use self::health::{Health, Loop, names};
pub use self::http::serve;
pub use self::logs::{start_logging, stop_logging};
pub use self::metrics::{Metrics, Totals};
