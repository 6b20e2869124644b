//! The command line. Results go to stdout, and logs and errors to stderr.

mod audit;
mod bulk;
mod check;
mod connect;
mod demo;
mod forecast;
mod health;
mod list;
mod lookup;
mod migrate;
mod output;
mod period;
mod recheck;
mod resend;
mod resolve;
mod run;
mod sheet;
mod show;
mod simulate;
mod status;
mod track;

use std::{
    io::{self, Write},
    panic::AssertUnwindSafe,
    path::PathBuf,
    process::ExitCode,
};

use anyhow::anyhow;
use clap::{Parser, Subcommand};
use futures_util::FutureExt;
use tokio::task::LocalSet;

use crate::{
    config::{STARTER, Settings},
    db::{LONGEST_WAIT, Remedy, explain, remedy, within},
    observe,
};

/// Settles pending Singapay transactions in Postgres, by asking Singapay until it knows.
#[derive(Parser)]
#[command(
    version,
    after_help = "Exit codes: 0 done, 1 failed, 2 bad usage or settings, 3 the audit has \
        findings.\nNew here? Try `demo`, then `init`."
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
    /// Have the daemon ask about some transactions again soon
    Recheck(bulk::Selection),
    /// Record a person's decision on some transactions
    Resolve(resolve::Args),
    /// Have the daemon send the callback or the webhook again, or now
    Resend(bulk::Selection),
    /// Compare whole days with Singapay's records, in both directions
    Audit(audit::Args),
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
            let run = AssertUnwindSafe(cli.execute()).catch_unwind();
            let result = LocalSet::new().block_on(&runtime, run);
            // A name look-up that hangs must not hold up the exit.
            runtime.shutdown_background();
            result.unwrap_or_else(|_| Err(anyhow!("it panicked, which is a bug")))
        });
    let code = result.unwrap_or_else(|error| report(&error));
    observe::stop_logging();
    ExitCode::from(code)
}

/// Returns the exit code.
fn report(error: &anyhow::Error) -> u8 {
    if tracing::dispatcher::has_been_set() {
        tracing::error!(event = "fatal", error = explain(error));
    } else {
        let _ = writeln!(io::stderr(), "error: {}", explain(error));
    }
    if remedy(error) == Remedy::Settings { 2 } else { 1 }
}

/// For a command that does nothing but talk to Postgres.
async fn briefly<T>(command: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    within(LONGEST_WAIT, command).await
}

impl Cli {
    /// Returns the exit code.
    async fn execute(self) -> anyhow::Result<u8> {
        let settings = || Settings::load(self.config.as_deref());
        let done = match self.command {
            Command::Audit(args) => return audit::audit(&settings()?, args).await,
            Command::Run(args) => run::run(self.config, args).await,
            Command::Migrate => migrate::migrate(&settings()?).await,
            Command::Init => output::print(STARTER.trim_end()),
            Command::Check => check::check(&settings()?).await,
            Command::Track(args) => briefly(track::track(&settings()?, args)).await,
            Command::Status(format) => briefly(status::status(&settings()?, format)).await,
            Command::List(args) => list::list(&settings()?, args).await,
            Command::Show(args) => briefly(show::show(&settings()?, args)).await,
            Command::Recheck(args) => recheck::recheck(&settings()?, args).await,
            Command::Resolve(args) => resolve::resolve(&settings()?, args).await,
            Command::Resend(args) => resend::resend(&settings()?, args).await,
            Command::Health => health::health(&settings()?).await,
            Command::Demo => demo::demo().await,
            Command::Simulate(args) => simulate::simulate(args).await,
        };
        done.map(|()| 0)
    }
}
