//! A source, ready for use. `read`, `numbers`, `samples` and `write` give it its methods.

use std::{cell::RefCell, collections::BTreeMap, rc::Rc, sync::Arc};

use sqlx::{AssertSqlSafe, PgConnection};
use tokio::time::Instant;

use super::statements::Reads;
use crate::{
    config,
    db::sqlstate,
    model::{status::Status, text::Text},
};

/// A source that has been held against the database.
pub struct Table {
    pub name: String,
    pub dry_run: bool,
    pub settings: config::Source,
    /// Replaced when the table is altered.
    pub(super) layout: RefCell<Rc<Layout>>,
}

/// All that was learned about the table, and the statements built from that.
pub(super) struct Layout {
    pub(super) sql: Reads,
    /// For each status whose action is an update. An error is why that no longer fits the table.
    pub(super) writes: BTreeMap<Status, Result<Update, Text>>,
    /// Why an invoice in this table could not be matched safely, if so.
    pub(super) no_invoices: Option<&'static str>,
    pub(super) converts_times: bool,
    pub(super) unsearchable: RefCell<Unsearchable>,
    pub(super) advice: Vec<String>,
    pub(super) shape: Shape,
}

/// The names, types and enum words of its columns, its policies, and the types of the expressions
/// over it.
pub(super) struct Shape {
    pub(super) query: Arc<str>,
    pub(super) found: String,
}

impl Table {
    pub(super) fn layout(&self) -> Rc<Layout> {
        self.layout.borrow().clone()
    }

    /// What would work better, for `check` and the log.
    pub fn advice(&self) -> Vec<String> {
        self.layout().advice.clone()
    }

    /// Whether its settings may move a time from one zone to another.
    pub fn converts_times(&self) -> bool {
        self.layout().converts_times
    }

    /// Whether a row with this status is written by an update, for which a caller needs the turn.
    pub fn updates(&self, status: Status) -> bool {
        !self.dry_run && self.settings.action(status) == Some(config::Action::Update)
    }

    pub async fn is_as_it_was(&self, conn: &mut PgConnection) -> sqlx::Result<bool> {
        match self.layout().shape.holds(conn).await {
            // A name has gone, or an expression no longer fits its types.
            Err(error) if sqlstate(&error).starts_with("42") => Ok(false),
            result => result,
        }
    }
}

impl Shape {
    pub(super) async fn take(conn: &mut PgConnection, query: Arc<str>) -> sqlx::Result<Self> {
        let found = sqlx::query_scalar(AssertSqlSafe(query.clone())).fetch_one(conn).await?;
        Ok(Self { query, found })
    }

    pub(super) async fn holds(&self, conn: &mut PgConnection) -> sqlx::Result<bool> {
        Ok(Self::take(conn, self.query.clone()).await?.found == self.found)
    }
}

pub(super) struct Update {
    pub(super) statement: Arc<str>,
    pub(super) then: Option<Arc<str>>,
    /// These are for a dry run: the new status, their other columns, and a query for their values.
    pub(super) assignment: String,
    pub(super) columns: Vec<String>,
    pub(super) values: Arc<str>,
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
