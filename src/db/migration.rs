//! Creates and upgrades the schema.

use std::time::Duration;

use anyhow::{Context, bail};
use sqlx::{Connection, PgConnection};
use tokio::time::sleep;

use super::{
    connection::{
        Connector, LONGEST_WAIT, Outage, OutageCause, connect, describe, outage_in, sqlstate,
        within,
    },
    schema::{ask_for_schema, if_denied, migrator, outstanding},
};

/// An advisory lock of our own, so that an app's sqlx migrations never wait for ours.
const LOCK: i64 = 0x7265_636f_6e63_696c;
const LOOK_EVERY: Duration = Duration::from_secs(5);

/// Returns how many migrations were applied. A current schema needs no right to create anything.
pub async fn migrate(connector: &Connector, conn: &mut PgConnection) -> anyhow::Result<usize> {
    if within(LONGEST_WAIT, outstanding(conn)).await? == 0 {
        return Ok(0);
    }
    let backend = sqlx::query_scalar("select pg_backend_pid()").fetch_one(&mut *conn);
    let backend = within(LONGEST_WAIT, backend).await?;
    let applied = tokio::select! {
        biased;
        applied = apply(conn) => applied,
        silence = until_idle(connector, backend) => Err(silence.into()),
    };
    applied.context("cannot migrate the schema `reconciler`")
}

/// All or nothing. The app's statements queue behind a lock that this waits for, so it does not
/// wait long.
async fn apply(conn: &mut PgConnection) -> anyhow::Result<usize> {
    let begin = "begin; set local statement_timeout = 0; set local lock_timeout = '10s'";
    let mut transaction = conn.begin_with(begin).await?;
    sqlx::query("select pg_advisory_xact_lock($1)").bind(LOCK).execute(&mut *transaction).await?;
    let outstanding = outstanding(&mut transaction).await?;
    // `create schema if not exists` needs CREATE on the database even when it does exist.
    let create = "do $$ begin
        if to_regnamespace('reconciler') is null then create schema reconciler; end if;
    end $$";
    let fix = ask_for_schema(&mut transaction).await?;
    match sqlx::raw_sql(create).execute(&mut *transaction).await {
        // The fix ends the line, so that it can be copied.
        Err(error) if sqlstate(&error) == "42501" => bail!("{}; {fix}", describe(&error)),
        created => created?,
    };
    let migrated = migrator().run(&mut *transaction).await;
    migrated.map_err(|error| if_denied(error, "run `migrate` as the role that owns it"))?;
    transaction.commit().await?;
    Ok(outstanding)
}

/// An index on a large table takes as long as it takes, so a migration has no fixed deadline. It is
/// given up when other connections keep failing to find its backend at work.
async fn until_idle(connector: &Connector, backend: i32) -> sqlx::Error {
    let is_at_work = async || -> anyhow::Result<bool> {
        let query = "select exists (
            select from pg_stat_activity where pid = $1 and state not like 'idle%'
                and wait_event_type is distinct from 'Client')";
        let mut conn = connect(connector).await?;
        let found = sqlx::query_scalar(query).bind(backend).fetch_one(&mut conn).await?;
        conn.close().await?;
        Ok(found)
    };
    let mut misses = 0;
    while LOOK_EVERY * misses < LONGEST_WAIT / 2 {
        sleep(LOOK_EVERY).await;
        let at_work = within(LOOK_EVERY, is_at_work()).await.unwrap_or_else(|error| {
            // A server with no connection to spare is at least there.
            outage_in(&error).is_some_and(|outage| outage.cause == OutageCause::Crowded)
        });
        misses = if at_work { 0 } else { misses + 1 };
    }
    Outage::silence().into()
}
