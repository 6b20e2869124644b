//! `migrate`

use std::{
    io::{self, Write},
    time::Duration,
};

use tokio::time::{Instant, sleep};

use super::output::print;
use crate::{
    config::Settings,
    db::{self, Connector, Remedy, migration},
};

/// For a lock, which may be another replica's migration.
const LONGEST_WAIT: Duration = Duration::from_secs(10 * 60);

pub async fn migrate(settings: &Settings) -> anyhow::Result<()> {
    let (connector, began) = (Connector::new(&settings.database), Instant::now());
    loop {
        let mut conn = db::connect(&connector).await?;
        let error = match migration::migrate(&connector, &mut conn).await {
            Ok(0) => return print("The schema `reconciler` was up to date already."),
            Ok(_) => return print("The schema `reconciler` is now up to date."),
            Err(error) => error,
        };
        let is_busy = db::remedy(&error) == Remedy::Time && db::outage_in(&error).is_none();
        if !is_busy || began.elapsed() > LONGEST_WAIT {
            return Err(error);
        }
        let _ = writeln!(io::stderr(), "Waiting for another session's lock.");
        sleep(Duration::from_secs(5)).await;
    }
}
