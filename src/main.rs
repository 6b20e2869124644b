//! Settles pending Singapay transactions in Postgres. `docs/architecture.md` is the map.

#[macro_use]
mod db;

mod audit;
mod books;
mod cli;
mod config;
mod delivery;
mod gateway;
mod job;
mod mapping;
mod matching;
mod model;
mod observe;
mod ops;
mod polling;
mod runtime;
mod settle;
mod simulator;
mod singapay;
mod source;
mod throwaway;
mod transactions;

fn main() -> std::process::ExitCode {
    cli::main()
}
