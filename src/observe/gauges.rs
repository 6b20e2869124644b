//! What is open, as the gauges show it.

use serde::Serialize;
use sqlx::FromRow;

use crate::model::{kind::Kind, money::Amount, pause::Cause, status::Status};

/// The transactions of one kind and status.
#[derive(FromRow, Serialize)]
pub struct Group {
    pub kind: Kind,
    pub status: Status,
    pub count: i64,
    pub amount: Amount,
    pub flagged: i64,
    pub due: i64,
    /// For pending rows only.
    pub oldest_seconds: Option<i64>,
    /// How long the longest-due row has been due.
    pub behind_seconds: Option<i64>,
}

pub struct Gauges<'a> {
    pub groups: &'a [Group],
    /// The cause of each of the fleet's pauses.
    pub pauses: Vec<Cause>,
    pub writes_owed: i64,
    pub callbacks_waiting: i64,
    pub findings_open: i64,
    pub audit_age_seconds: Option<i64>,
}
