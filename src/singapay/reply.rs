//! One HTTP reply, read whole.

use std::time::Duration;

use reqwest::StatusCode;

use crate::model::Time;

#[derive(Debug, Default)]
pub struct Reply {
    pub status: StatusCode,
    pub retry_after: Option<Duration>,
    /// Singapay's clock.
    pub date: Option<Time>,
    /// Empty when it is larger than we read.
    pub body: String,
    pub too_large: bool,
}
