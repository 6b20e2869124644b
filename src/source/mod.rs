//! The merchant's own tables: all SQL that touches them.
//!
//! Names come from the catalog, already quoted, and values travel as parameters. Only the
//! expressions in the settings file are spliced in as SQL, which is what they are.

mod catalog;
mod failures;
mod numbers;
mod read;
mod samples;
mod scans;
mod statements;
mod table;
mod verify;
mod write;
mod zone;

pub use self::{
    failures::in_savepoint,
    read::{KeyPage, Keys, WalkFrom},
    scans::{Scanner, Wanted},
    statements::PAGE,
    table::Table,
    verify::{verify, verify_again},
    write::{DryRun, Synced, Syncing, WriteContext},
};
