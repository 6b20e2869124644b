//! `simulate`

use std::{fs, net::SocketAddr, path::PathBuf};

use anyhow::Context;
use tokio::net::TcpListener;

use super::{output::print, run::stop_on_signal};
use crate::{
    config::SettingsError,
    simulator::{self, Scenario},
};

#[derive(clap::Args)]
#[command(
    after_help = "Unless the scenario has others, it accepts client_id sim-client, client_secret \
        sim-secret and api_key sim-key.\nWhile it runs, POST /simulator/scenario adds to the \
        scenario, and GET /simulator/requests tells what it was asked."
)]
pub struct Args {
    /// Where to listen; port 0 picks a free one
    #[arg(long, default_value = "127.0.0.1:8089", value_name = "ADDRESS")]
    listen: SocketAddr,
    /// A JSON file of transactions, payments and faults; see docs/simulator.md
    #[arg(long, value_name = "FILE")]
    scenario: Option<PathBuf>,
}

pub async fn simulate(args: Args) -> anyhow::Result<()> {
    let scenario = match &args.scenario {
        None => Scenario::default(),
        Some(path) => read(path).map_err(|error| {
            SettingsError(format!("cannot read the scenario {}: {error}", path.display()))
        })?,
    };
    let stop = stop_on_signal()?;
    let listener = TcpListener::bind(args.listen)
        .await
        .with_context(|| format!("cannot listen on {}", args.listen))?;
    print(format!("The Singapay simulator is listening on http://{}", listener.local_addr()?))?;
    Ok(stop.run_until_cancelled(simulator::serve(listener, scenario)).await.unwrap_or(Ok(()))?)
}

fn read(path: &PathBuf) -> anyhow::Result<Scenario> {
    Ok(serde_json::from_str(fs::read_to_string(path)?.trim_start_matches('\u{feff}'))?)
}
