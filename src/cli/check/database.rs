//! What `check` asks of Postgres: the server, the schema, the sources and the backlog.

use anyhow::Context;
use chrono::{TimeDelta, Utc};
use sqlx::PgConnection;

use super::{
    findings::Findings,
    sources::{self, Paid},
};
use crate::{
    cli::forecast,
    config::Settings,
    db::{self, Connector, clock, schema, server},
    ops::reports,
};

/// Returns how far the database's clock is ahead of this machine's, and each source's paid rows.
pub async fn check<'a>(
    findings: &mut Findings,
    settings: &'a Settings,
) -> anyhow::Result<(TimeDelta, Vec<Paid<'a>>)> {
    settings.database.advice.iter().try_for_each(|advice| findings.warn("database", advice))?;
    let mut conn = db::connect(&Connector::new(&settings.database)).await?;
    let ahead = clock::now(&mut conn).await? - Utc::now();
    if let Some(problem) = server::too_few_connections(&mut conn).await? {
        findings.fail("database", problem)?;
    }
    server::require_writable(&mut conn).await?;
    let is_current = schema::outstanding(&mut conn).await? == 0;
    if is_current {
        if let Some(problem) = schema::disabled_trigger(&mut conn).await? {
            findings.fail("database", problem)?;
        }
        match schema::missing_grants(&mut conn).await? {
            Some(problem) => findings.fail("database", problem)?,
            None => {
                server::try_to_write(&mut conn).await.context("a trial write failed")?;
                findings.ok("database", "connected, and the schema is up to date")?
            }
        }
    } else if !settings.database.migrate {
        findings.fail(
            "database",
            "the schema is missing or out of date, and database.migrate is false; run \
             `singapay-reconciler migrate`",
        )?;
    } else if !schema::may_create(&mut conn).await? {
        let fix = schema::ask_for_schema(&mut conn).await?;
        findings.fail("database", format!("this role cannot create the schema; {fix}"))?;
    } else {
        findings.ok("database", "connected; `run` or `migrate` will set up the schema")?;
    }

    let mut paid = Vec::new();
    for source in &settings.sources {
        paid.extend(sources::check(findings, &mut conn, source).await?);
    }
    if is_current {
        backlog(findings, &mut conn, settings).await?;
    }
    Ok((ahead, paid))
}

async fn backlog(
    findings: &Findings,
    conn: &mut PgConnection,
    settings: &Settings,
) -> anyhow::Result<()> {
    let overview = reports::overview(conn).await?;
    let ahead = reports::forecast(conn, settings, &overview.pauses).await?;
    let say = |is_bad| if is_bad { Findings::warn } else { Findings::ok };
    say(ahead.is_short)(findings, "backlog", forecast::demand(&ahead, overview.pending()))?;
    let is_slow = ahead.is_short && ahead.any_payment_seconds > ahead.newest_payment_seconds;
    say(is_slow)(findings, "wait", forecast::waits(&ahead))
}
