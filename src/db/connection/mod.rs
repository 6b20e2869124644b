//! Connections to Postgres. Each has the same session settings, and no wait on one is endless.

mod connector;
mod deadline;
mod errors;
mod first;
mod listener;
mod outage;
mod pool;
mod session;
mod tls;

pub use self::{
    connector::{Connector, SeenOutage},
    deadline::{LONGEST_WAIT, within},
    errors::{Remedy, describe, explain, is_busy, is_outage, outage_in, remedy, sqlstate},
    first::connect,
    listener::Listener,
    outage::{Outage, OutageCause},
    pool::{Db, MOST_CONNECTIONS},
};
