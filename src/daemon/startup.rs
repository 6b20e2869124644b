//! Everything that must be true of the database before the loops start.

use std::time::Duration;

use anyhow::bail;
use sqlx::Connection;
use tracing::{info, warn};

use crate::{
    config::Settings,
    observe::repeats::log_once,
    source::{self, Table},
    store::{self, fleet, schema},
};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    Forever,
    /// Do what is due now, then return.
    Once,
}

/// The daemon waits for a Postgres that is away. A wrong password, schema or source ends it.
pub async fn prepare(settings: &Settings, mode: Mode) -> anyhow::Result<Vec<Table>> {
    loop {
        match attempt(settings).await {
            Err(error)
                if mode == Mode::Forever
                    && error
                        .chain()
                        .filter_map(|cause| cause.downcast_ref())
                        .any(store::is_outage) =>
            {
                log_once!(
                    error,
                    "database_unavailable",
                    format!("{error}: {}", error.root_cause()),
                    "waiting for it"
                );
                tokio::time::sleep(Duration::from_secs(1)).await;
            }
            result => return result,
        }
    }
}

async fn attempt(settings: &Settings) -> anyhow::Result<Vec<Table>> {
    let mut conn = store::connect(&settings.database).await?;
    if settings.database.migrate {
        let applied = schema::migrate(&mut conn).await?;
        if applied > 0 {
            info!(event = "migrated", applied);
        }
    }
    schema::require_current(&mut conn).await?;
    if let Some(problem) = schema::missing_grants(&mut conn).await? {
        bail!(problem);
    }

    let mut tables = Vec::new();
    for source in &settings.sources {
        let table = source::verify(&mut conn, source).await?;
        for advice in &table.advice {
            warn!(event = "source_advice", source = table.name, advice);
        }
        tables.push(table);
    }

    let wants_callbacks = matches!(settings.callback, Ok(Some(_)));
    let mut transaction = conn.begin().await?;
    fleet::publish_first_checks(&mut transaction, &settings.policies).await?;
    let had_callbacks = fleet::publish_callbacks(&mut transaction, wants_callbacks).await?;
    fleet::retry_what_settings_may_mend(&mut transaction, !settings.default_account.0.is_empty())
        .await?;
    transaction.commit().await?;
    if had_callbacks && !wants_callbacks {
        warn!(
            event = "callback_off",
            "this replica has no [callback], so the fleet no longer queues events for one"
        );
    }
    conn.close().await?;
    Ok(tables)
}
