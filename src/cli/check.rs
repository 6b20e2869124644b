//! `check`

use std::{fmt::Display, time::Duration};

use anyhow::ensure;
use chrono::Utc;
use secrecy::ExposeSecret;
use sqlx::PgConnection;

use super::{
    forecast,
    output::{explain, print, printable, span},
};
use crate::{
    config::{Credential, Settings, Singapay, TokenVersion},
    domain::{JAKARTA, Time, invoice::SKEW, pause::Cause, their_row::TheirRow},
    singapay::{Client, Fault, read_token},
    source,
    store::{self, reports, schema},
};

#[derive(Default)]
struct Findings {
    failures: usize,
}

impl Findings {
    fn ok(&self, subject: &str, text: impl Display) -> anyhow::Result<()> {
        print(format!("ok    {subject}: {text}"))
    }

    fn warn(&self, subject: &str, text: impl Display) -> anyhow::Result<()> {
        print(format!("warn  {subject}: {text}"))
    }

    fn fail(&mut self, subject: &str, text: impl Display) -> anyhow::Result<()> {
        self.failures += 1;
        print(format!("FAIL  {subject}: {text}"))
    }
}

pub async fn check(settings: &Settings) -> anyhow::Result<()> {
    let singapay = settings.singapay.clone()?;
    settings.callback.clone()?;
    let mut findings = Findings::default();
    findings.ok("settings", format!("read from {}", settings.origin))?;
    if settings.default_account.0.is_empty() {
        findings.warn(
            "settings",
            "singapay.account_id is not set, so every row must name its own account",
        )?;
    }
    if settings.default_account.0 == "ACCOUNT_ID" {
        findings.fail("settings", "singapay.account_id is still the starter file's placeholder")?;
    }
    if let Err(error) = database(&mut findings, settings).await {
        findings.fail("database", explain(&error))?;
    }
    let client = Client::new(&singapay)?;
    for (index, credential) in singapay.credentials.iter().enumerate() {
        if index > 0 {
            tokio::time::sleep(settings.rate_limit.spacing().min(Duration::from_secs(10))).await;
        }
        credentials(&mut findings, &client, &singapay, credential).await?;
    }
    ensure!(findings.failures == 0, "{} of the checks failed", findings.failures);
    Ok(())
}

async fn database(findings: &mut Findings, settings: &Settings) -> anyhow::Result<()> {
    let mut conn = store::connect(&settings.database).await?;
    let is_current = schema::outstanding(&mut conn).await? == 0;
    if is_current {
        match schema::missing_grants(&mut conn).await? {
            Some(problem) => findings.fail("database", problem)?,
            None => findings.ok("database", "connected, and the schema is up to date")?,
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
                table.advice.iter().try_for_each(|advice| findings.warn(&subject, advice))?;
                sample(findings, &subject, &table.sample(&mut conn).await?)?;
            }
        }
    }
    if is_current { backlog(findings, &mut conn, settings).await } else { Ok(()) }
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

async fn credentials(
    findings: &mut Findings,
    client: &Client,
    singapay: &Singapay,
    credential: &Credential,
) -> anyhow::Result<()> {
    let (subject, now) = (&credential.name, Utc::now());
    if credential.client_id.expose_secret() == "CLIENT_ID" {
        return findings.fail(
            subject,
            "fill in client_id, client_secret and api_key from Singapay's dashboard",
        );
    }
    let reply = client.ask_for_token(credential, now).await;
    let their_clock = reply.as_ref().ok().and_then(|reply| reply.date);
    let day = |time: Time| time.with_timezone(&JAKARTA).date_naive();
    let wrong_day = their_clock.filter(|theirs| {
        singapay.token_version == TokenVersion::Signed && day(*theirs) != day(now)
    });

    let fault = match reply.and_then(|reply| read_token(&reply)) {
        Err(fault) => fault,
        Ok(_) => {
            findings.ok(subject, format!("{} gave a token", singapay.base_url))?;
            return match their_clock
                .map(|theirs| (theirs - now).num_seconds().abs())
                .filter(|skew| skew.unsigned_abs() > SKEW.as_secs())
            {
                Some(skew) => findings.warn(
                    "clock",
                    format!("this machine's is {} from Singapay's; turn on NTP", span(skew)),
                ),
                None => Ok(()),
            };
        }
    };
    match (&fault, wrong_day) {
        (Fault::Unreachable(_), _) => findings.fail(
            subject,
            format!("{} is unreachable, {fault}; {}", singapay.base_url, Cause::Unreachable.fix()),
        ),
        (Fault::IpNotAllowed(_), _) => {
            findings.fail(subject, format!("{fault}; {}", Cause::IpNotAllowed.fix()))
        }
        (Fault::RateLimited(_) | Fault::Unavailable(_) | Fault::Unexpected(_), _) => findings.fail(
            subject,
            format!("{} gave no token: {fault}; try again later", singapay.base_url),
        ),
        (Fault::NotFound(_) | Fault::NoRoute(_), _) => findings.fail(
            subject,
            "there is no token route at that address; check singapay.base_url and \
             singapay.token_version",
        ),
        (_, Some(theirs)) => findings.fail(
            "clock",
            format!(
                "it is {} in Jakarta by Singapay's clock, but {} by this machine's, and the \
                 signature includes the date; set the clock",
                day(theirs),
                day(now)
            ),
        ),
        (_, None) => findings.fail(
            subject,
            format!(
                "the credentials were refused, {fault}; check {subject}.client_secret, client_id \
                 and api_key, and that they are for this environment"
            ),
        ),
    }
}
