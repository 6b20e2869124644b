//! The built binary, against a real Postgres and the simulator on loopback.

mod answers;
mod attempts;
mod callback;
mod commands;
mod database;
mod fairness;
mod fleet;
mod invoices;
mod late_changes;
mod lists;
mod model;
mod operating;
mod ownership;
mod pauses;
mod polling;
mod source_edits;
mod sources;
mod stuck_work;
mod support;
mod tokens;
mod upgrade;
