//! Settles pending Singapay transactions in Postgres. `docs/architecture.md` is the map.

mod cli;
mod config;
mod daemon;
mod delivery;
mod domain;
mod observe;
mod simulator;
mod singapay;
mod source;
mod store;
mod throwaway;

fn main() -> std::process::ExitCode {
    cli::main()
}
