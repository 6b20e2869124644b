//! A stand-in for Singapay that plays scripted outcomes and faults; see `docs/simulator.md`.
//!
//! It shares no type with `singapay`, so that one cannot hide the other's mistake.

mod auth;
mod lists;
mod records;
mod routes;
mod scenario;
mod server;
mod world;

pub use self::scenario::Scenario;
pub use self::server::serve;
