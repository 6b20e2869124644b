//! The built binary, against a real Postgres and the simulator on loopback.

mod answers;
mod callback;
mod commands;
mod database;
mod fleet;
mod invoices;
mod late_changes;
mod operating;
mod pauses;
mod polling;
mod source_edits;
mod sources;
mod support;
mod tokens;
