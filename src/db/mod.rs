//! Connections, migrations, and how our types are stored. Times are the database's, never a
//! replica's.

#[macro_use]
pub mod statement;
#[macro_use]
pub mod types;
pub mod clock;
mod connection;
pub mod details;
pub mod fleet;
pub mod migration;
pub mod schema;
pub mod server;

pub use self::connection::{
    Connector, Db, LONGEST_WAIT, Listener, Outage, OutageCause, Remedy, SeenOutage, connect,
    describe, explain, is_busy, is_outage, outage_in, remedy, sqlstate, within,
};
