//! Everything that must be true of the database before the loops start.

use std::time::Duration;

use anyhow::bail;
use sqlx::{Connection, PgConnection};
use tokio::time::{Instant, sleep};
use tracing::{info, warn};

use super::watch::OutageLog;
use crate::{
    config::{Action, Settings, Source},
    db::{self, Connector, LONGEST_WAIT, Remedy, fleet, migration, schema, server, within},
    observe::{Health, repeats::log_once},
    source::{self, Table},
    transactions::write_backs,
};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    Forever,
    /// Do what is due now, then return.
    Once,
}

/// The daemon waits for whatever time may mend. One run waits only for a lock, and not for long.
pub async fn prepare(
    settings: &Settings,
    connector: &Connector,
    health: &Health,
    mode: Mode,
) -> anyhow::Result<Vec<Table>> {
    if let Some(advice) = &settings.database.advice {
        warn!(event = "database_advice", advice);
    }
    let (began, mut log) = (Instant::now(), OutageLog::new(health));
    loop {
        let error = match attempt(settings, connector).await {
            Err(error) if db::remedy(&error) == Remedy::Time => error,
            result => return result.inspect(|_| log.end()),
        };
        match (db::outage_in(&error), mode) {
            (Some(outage), Mode::Forever) => log.note(&outage),
            (None, _) if mode == Mode::Forever || began.elapsed() < LONGEST_WAIT => {
                log_once!(warn, "database_busy", db::explain(&error), "waiting for it")
            }
            _ => return Err(error),
        }
        sleep(Duration::from_secs(1)).await;
    }
}

async fn attempt(settings: &Settings, connector: &Connector) -> anyhow::Result<Vec<Table>> {
    let mut conn = db::connect(connector).await?;
    if settings.database.migrate {
        let applied = migration::migrate(connector, &mut conn).await?;
        if applied > 0 {
            info!(event = "migrated", applied);
            // Its session was set up when our schema may not have been there to put last.
            within(LONGEST_WAIT, conn.close()).await?;
            conn = db::connect(connector).await?;
        }
    }
    within(LONGEST_WAIT, verify_and_publish(settings, conn)).await
}

/// That this connection's role can do the work, in this database. It changes nothing.
pub async fn verify(conn: &mut PgConnection, sources: &[Source]) -> anyhow::Result<Vec<Table>> {
    server::require_writable(conn).await?;
    schema::require_current(conn).await?;
    if let Some(problem) = schema::missing_grants(conn).await? {
        bail!(problem);
    }
    let mut tables = Vec::new();
    for source in sources {
        tables.push(source::verify(conn, source).await?);
    }
    Ok(tables)
}

async fn verify_and_publish(
    settings: &Settings,
    mut conn: PgConnection,
) -> anyhow::Result<Vec<Table>> {
    let tables = verify(&mut conn, &settings.sources).await?;
    let advice =
        [server::too_few_connections(&mut conn).await?, schema::disabled_trigger(&mut conn).await?];
    server::try_to_write(&mut conn).await?;

    let wants_callbacks = matches!(settings.callback, Ok(Some(_)));
    let mut transaction = conn.begin().await?;
    fleet::publish_first_checks(&mut transaction, &settings.policies).await?;
    let had_callbacks = fleet::publish_callbacks(&mut transaction, wants_callbacks).await?;
    fleet::retry_what_settings_may_mend(&mut transaction, !settings.default_account.0.is_empty())
        .await?;
    for source in &settings.sources {
        let acted_on = source.writes().filter(|(_, write)| write.action() != Action::None);
        let statuses = Vec::from_iter(acted_on.map(|(status, _)| status));
        write_backs::owe_again(&mut transaction, &source.name, &statuses).await?;
    }
    transaction.commit().await?;

    for advice in advice.into_iter().flatten() {
        warn!(event = "database_advice", advice);
    }
    for table in &tables {
        for advice in table.advice() {
            warn!(event = "source_advice", source = table.name, advice);
        }
    }
    if had_callbacks && !wants_callbacks {
        warn!(
            event = "callback_off",
            "this replica has no [callback], so the fleet no longer queues events for one"
        );
    }
    conn.close().await?;
    Ok(tables)
}
