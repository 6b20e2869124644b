//! The command line. Results go to stdout, and logs and errors to stderr.

mod check;
mod connect;
mod demo;
mod forecast;
mod health;
mod list;
mod lookup;
mod migrate;
mod output;
mod recheck;
mod resolve;
mod run;
mod show;
mod simulate;
mod status;
mod track;

use std::{
    io::{self, Write},
    path::PathBuf,
    process::ExitCode,
};

use clap::{Parser, Subcommand};
use tokio::task::LocalSet;

use self::output::explain;
use crate::config::{STARTER, Settings, SettingsError};

/// Settles pending Singapay transactions in Postgres, by asking Singapay until it knows.
#[derive(Parser)]
#[command(
    version,
    after_help = "Exit codes: 0 done, 1 failed, 2 bad usage or settings.\nNew here? Try `demo`, \
        then `init`."
)]
struct Cli {
    /// The settings file [default: config/reconciler.toml, then
    /// /etc/singapay-reconciler/config.toml]
    #[arg(long, short, global = true, env = "RECONCILER_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the daemon
    Run(run::Args),
    /// Create or upgrade the schema `reconciler`
    Migrate,
    /// Print a commented starter settings file
    Init,
    /// Test the settings, the database, the sources and the credentials, changing nothing
    Check,
    /// Add a transaction
    Track(track::Args),
    /// Show counts, money and the oldest age, by kind
    Status(output::Format),
    /// List transactions, newest first
    List(list::Args),
    /// Show one transaction and its history
    Show(show::Args),
    /// Have the daemon ask about a transaction again soon
    Recheck(recheck::Args),
    /// Record a person's decision on a transaction
    Resolve(resolve::Args),
    /// Ask the running daemon's /healthz, for a container's health check
    Health,
    /// Watch the daemon work, on a throwaway Postgres and the simulator
    Demo,
    /// Run the Singapay simulator
    Simulate(simulate::Args),
}

pub fn main() -> ExitCode {
    let cli = Cli::parse();
    let result = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .map_err(Into::into)
        .and_then(|runtime| {
            let result = LocalSet::new().block_on(&runtime, cli.execute());
            // A name look-up that hangs must not hold up the exit.
            runtime.shutdown_background();
            result
        });
    let Err(error) = result else { return ExitCode::SUCCESS };
    if tracing::dispatcher::has_been_set() {
        tracing::error!(event = "fatal", error = explain(&error));
    } else {
        let _ = writeln!(io::stderr(), "error: {}", explain(&error));
    }
    ExitCode::from(if error.is::<SettingsError>() { 2 } else { 1 })
}

impl Cli {
    async fn execute(self) -> anyhow::Result<()> {
        let settings = || Settings::load(self.config.as_deref());
        match self.command {
            Command::Run(args) => run::run(settings()?, args).await,
            Command::Migrate => migrate::migrate(&settings()?).await,
            Command::Init => output::print(STARTER.trim_end()),
            Command::Check => check::check(&settings()?).await,
            Command::Track(args) => track::track(&settings()?, args).await,
            Command::Status(format) => status::status(&settings()?, format).await,
            Command::List(args) => list::list(&settings()?, args).await,
            Command::Show(args) => show::show(&settings()?, args).await,
            Command::Recheck(args) => recheck::recheck(&settings()?, args).await,
            Command::Resolve(args) => resolve::resolve(&settings()?, args).await,
            Command::Health => health::health(&settings()?).await,
            Command::Demo => demo::demo().await,
            Command::Simulate(args) => simulate::simulate(args).await,
        }
    }
}
