//! `run`

use std::path::PathBuf;

use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

use crate::{
    config::Settings,
    observe,
    runtime::{self, Hangups, Mode},
};

#[derive(clap::Args)]
pub struct Args {
    /// Check what is due now and exit, for a timer
    #[arg(long)]
    once: bool,
}

pub async fn run(settings_file: Option<PathBuf>, args: Args) -> anyhow::Result<()> {
    let (stop, signal) = (stop_on_signal()?, signal(SignalKind::hangup())?);
    let settings = Settings::load(settings_file.as_deref())?;
    observe::start_logging(settings.log);
    let mode = if args.once { Mode::Once } else { Mode::Forever };
    runtime::run(settings, mode, Some(Hangups { signal, settings_file }), stop).await
}

/// A token that SIGTERM or SIGINT cancels.
pub fn stop_on_signal() -> std::io::Result<CancellationToken> {
    let stop = CancellationToken::new();
    for kind in [SignalKind::terminate(), SignalKind::interrupt()] {
        let (mut signal, stop) = (signal(kind)?, stop.clone());
        tokio::spawn(async move {
            signal.recv().await;
            stop.cancel();
        });
    }
    Ok(stop)
}
