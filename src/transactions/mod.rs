//! The SQL on `reconciler.transactions`, and on its events.

pub mod events;
pub mod rows;
pub mod save;
pub mod skipped;
pub mod source_links;
pub mod write_backs;
