//! A source, ready for use. `read`, `numbers` and `write` give it its methods.

use std::{cell::RefCell, collections::BTreeMap, sync::Arc};

use tokio::time::Instant;

use super::statements::Reads;
use crate::{config::OurColumn, domain::status::Status};

/// A source that has been held against the database, with its statements built.
pub struct Table {
    pub name: String,
    pub dry_run: bool,
    /// What would work better, for `check` and the log.
    pub advice: Vec<String>,
    pub(super) sql: Reads,
    pub(super) writes: BTreeMap<Status, WriteBack>,
    /// Why an invoice in this table could not be matched safely, if so.
    pub(super) no_invoices: Option<&'static str>,
    pub(super) unsearchable: RefCell<Unsearchable>,
}

pub(super) struct WriteBack {
    /// The new status, for a dry run's log.
    pub(super) assignment: String,
    pub(super) update: Arc<str>,
    /// Bound from `$3` on, with the names of their columns.
    pub(super) columns: Vec<(String, OurColumn)>,
    pub(super) then: Option<Arc<str>>,
}

/// Rows on which the search for a number fails.
#[derive(Clone, Default)]
pub struct Unsearchable {
    /// Each counts as an order on its number, for its kind or `where` might have said so...
    pub keys: Vec<String>,
    /// ...unless its number is what cannot be read.
    pub numberless: Vec<String>,
    /// They are tried again no sooner, so that many of them do not take all of the time.
    pub rest_until: Option<Instant>,
}
