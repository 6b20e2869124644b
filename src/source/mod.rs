//! The merchant's own tables: all SQL that touches them.
//!
//! Names come from the catalog, already quoted, and values travel as parameters. Only the
//! expressions in the settings file are spliced in as SQL, which is what they are.

mod catalog;
mod numbers;
mod read;
mod statements;
mod verify;
mod write;

use std::{cell::RefCell, collections::BTreeMap, sync::Arc};

use sqlx::{Connection, PgConnection};

pub use self::{
    read::{Keys, PAGE, no_reference},
    verify::verify,
    write::Synced,
};
use crate::{config::OurColumn, domain::status::Status, store::is_outage};

/// A source that has been held against the database, with its statements built.
pub struct Table {
    pub name: String,
    pub dry_run: bool,
    /// What would work better, for `check` and the log.
    pub advice: Vec<String>,
    sql: statements::Reads,
    writes: BTreeMap<Status, WriteBack>,
    /// Why an invoice in this table could not be matched safely, if so.
    no_invoices: Option<&'static str>,
    unsearchable: RefCell<numbers::Unsearchable>,
}

struct WriteBack {
    /// The new status, for a dry run's log.
    assignment: String,
    update: Arc<str>,
    /// Bound from `$3` on, with the names of their columns.
    columns: Vec<(String, OurColumn)>,
    then: Option<Arc<str>>,
}

/// Runs `work` so that a refusal undoes it and nothing else. The outer error is an outage.
pub async fn attempt<T>(
    conn: &mut PgConnection,
    work: impl AsyncFnOnce(&mut PgConnection) -> sqlx::Result<T>,
) -> sqlx::Result<sqlx::Result<T>> {
    let mut savepoint = conn.begin().await?;
    match work(&mut savepoint).await {
        Ok(value) => savepoint.commit().await.map(|()| Ok(value)),
        // Whatever the error says of itself, a connection that can roll back is not lost.
        Err(error) => match savepoint.rollback().await {
            Ok(()) => Ok(Err(error)),
            Err(_) if is_outage(&error) => Err(error),
            Err(lost) => Err(lost),
        },
    }
}
