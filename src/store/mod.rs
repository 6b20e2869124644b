//! The SQL on the `reconciler` schema. Times are the database's, never a replica's.
//!
//! A long statement is a file in `sql/`. A condition that several share is a function in the
//! schema.

#[macro_use]
mod statement;
#[macro_use]
mod types;

pub mod audit;
pub mod changed_numbers;
pub mod claims;
pub mod clock;
mod connection;
pub mod deliveries;
mod details;
pub mod endpoints;
pub mod events;
pub mod fleet;
pub mod listing;
pub mod lists;
pub mod lookup;
pub mod migration;
pub mod numbers;
pub mod orders;
pub mod pauses;
pub mod payments;
pub mod progress;
pub mod reports;
pub mod retention;
pub mod rows;
mod save;
pub mod schema;
pub mod server;
pub mod skipped;
pub mod source_rows;
pub mod untracked;
pub mod waiting;
pub mod write_backs;

pub use connection::{
    Connector, Db, LONGEST_WAIT, Listener, Outage, OutageCause, Remedy, SeenOutage, connect,
    describe, explain, is_busy, is_outage, outage_in, remedy, sqlstate, within,
};
pub use save::{Change, Event, save};
