//! What `check` asks of Postgres: the server, the schema, the sources and the backlog.

use anyhow::Context;
use chrono::{TimeDelta, Utc};
use sqlx::PgConnection;

use super::findings::Findings;
use crate::{
    cli::{forecast, output::printable},
    config::Settings,
    domain::their_row::TheirRow,
    source,
    store::{self, Connector, clock, explain, reports, schema, server},
};

/// Returns how far the database's clock is ahead of this machine's.
pub async fn check(findings: &mut Findings, settings: &Settings) -> anyhow::Result<TimeDelta> {
    settings.database.advice.iter().try_for_each(|advice| findings.warn("database", advice))?;
    let mut conn = store::connect(&Connector::new(&settings.database)).await?;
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
        findings.fail(
            "database",
            format!("this role cannot create the schema; {}", schema::ASK_FOR_SCHEMA),
        )?;
    } else {
        findings.ok("database", "connected; `run` or `migrate` will set up the schema")?;
    }

    for source in &settings.sources {
        match source::verify(&mut conn, source).await {
            Err(error) => findings.fail("sources", explain(&error))?,
            Ok(table) => {
                let subject = format!("source {:?}", table.name);
                findings.ok(
                    &subject,
                    if table.dry_run {
                        "can be read; a dry run writes nothing"
                    } else {
                        "can be read and written"
                    },
                )?;
                table.advice().iter().try_for_each(|advice| findings.warn(&subject, advice))?;
                sample(findings, &subject, &table.sample(&mut conn).await?)?;
            }
        }
    }
    if is_current {
        backlog(findings, &mut conn, settings).await?;
    }
    Ok(ahead)
}

fn sample(findings: &Findings, subject: &str, rows: &[(String, TheirRow)]) -> anyhow::Result<()> {
    let sent = rows.iter().filter(|(_, row)| !row.is_unsent());
    let problems =
        Vec::from_iter(sent.filter_map(|(key, row)| Some((key, row.terms.as_ref().err()?))));
    match problems.first() {
        None if rows.is_empty() => findings
            .ok(subject, "no row is pending now; if some should be, look at `pending` and `where`"),
        None => findings.ok(
            subject,
            format!("{} pending rows were tried, and none would be skipped", rows.len()),
        ),
        Some((key, problem)) => {
            let (skipped, tried, key) = (problems.len(), rows.len(), printable(key));
            findings.warn(
                subject,
                format!("{skipped} of {tried} pending rows would be skipped; row {key}: {problem}"),
            )
        }
    }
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
