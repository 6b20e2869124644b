//! The built binary, against a real Postgres and the simulator on loopback.

mod answers;
mod attempts;
mod callback;
mod clock;
mod commands;
mod connecting;
mod database;
mod fairness;
mod fleet;
mod invoices;
mod late_changes;
mod lists;
mod model;
mod operating;
mod outages;
mod ownership;
mod pauses;
mod polling;
mod source_edits;
mod source_types;
mod sources;
mod stalls;
mod stuck_work;
mod support;
mod tokens;
mod upgrade;
