//! What `check` asks of a source: whether its settings fit, and what they make of its rows.

use std::collections::BTreeSet;

use chrono::Utc;
use sqlx::PgConnection;

use super::{findings::Findings, times};
use crate::{
    cli::output::{print, printable, rupiah, table, time},
    config::{Action, Source},
    db::explain,
    model::{
        description::describe,
        kind::{Kind, VaRoute},
        mapping::SampleRow,
        merchant_row::MerchantRow,
        status::Status,
        text::Text,
        transaction::{AccountId, Terms},
    },
    singapay::Request,
    source,
};

const SHOWN: usize = 5;

/// A source's newest paid rows, newest first.
pub struct Paid<'a> {
    pub source: &'a Source,
    pub converts_times: bool,
    pub rows: Vec<SampleRow>,
}

pub fn subject(source: &Source) -> String {
    format!("source {:?}", source.name)
}

pub async fn check<'a>(
    findings: &mut Findings,
    conn: &mut PgConnection,
    source: &'a Source,
) -> anyhow::Result<Option<Paid<'a>>> {
    let table = match source::verify(conn, source).await {
        Ok(table) => table,
        Err(error) => return findings.fail("sources", explain(&error)).map(|()| None),
    };
    let subject = subject(source);
    let can = match source.has_action(Action::Update) {
        _ if source.dry_run => "can be read; a dry run writes nothing",
        true => "can be read and written",
        false => "can be read, which is all that its actions need",
    };
    findings.ok(&subject, can)?;
    table.advice().iter().try_for_each(|advice| findings.warn(&subject, advice))?;

    let (pending, paid) =
        (table.pending_rows(conn).await?, table.paid_rows(conn, Utc::now()).await?);
    skipped(findings, &subject, &pending)?;
    let readable = pending.into_iter().filter_map(|(key, row)| {
        Some(SampleRow { key, terms: row.terms.ok()?, created_at: row.created_at })
    });
    let readable = Vec::from_iter(readable);
    let both =
        || readable.iter().map(|row| ("pending", row)).chain(paid.iter().map(|row| ("paid", row)));
    show(both().take(SHOWN))?;
    references(findings, &subject, &readable)?;
    times::check(findings, conn, &subject, &table, [&readable, &paid]).await?;
    webhooks(findings, source, &both().map(|(_, row)| row.terms.kind).collect())?;
    Ok(Some(Paid { source, converts_times: table.converts_times(), rows: paid }))
}

fn skipped(
    findings: &mut Findings,
    subject: &str,
    rows: &[(String, MerchantRow)],
) -> anyhow::Result<()> {
    let sent = Vec::from_iter(rows.iter().filter(|(_, row)| !row.is_unsent()));
    let problems =
        Vec::from_iter(sent.iter().filter_map(|(key, row)| Some((key, row.terms.as_ref().err()?))));
    let (skipped, tried) = (problems.len(), rows.len());
    let Some((key, problem)) = problems.first() else {
        return match (tried, sent.len()) {
            (0, _) => findings.ok(
                subject,
                "no row is pending now; if some should be, look at `pending` and `where`",
            ),
            (_, 0) => findings.warn(
                subject,
                format!("none of {tried} pending rows has a reference yet; look at read.reference"),
            ),
            _ => findings
                .ok(subject, format!("{tried} pending rows were tried, and none would be skipped")),
        };
    };
    let key = printable(key);
    let text = format!("{skipped} of {tried} pending rows would be skipped; row {key}: {problem}");
    if skipped * 2 > sent.len() {
        findings.fail(subject, text)
    } else {
        findings.warn(subject, text)
    }
}

/// A wrong column or zone is plain to whoever knows these orders.
fn show<'a>(rows: impl Iterator<Item = (&'a str, &'a SampleRow)>) -> anyhow::Result<()> {
    let lines = Vec::from_iter(rows.map(|(state, SampleRow { key, terms, created_at })| {
        [
            key.clone(),
            state.into(),
            terms.kind.to_string(),
            terms.reference.clone(),
            rupiah(terms.amount),
            time(*created_at),
            time(terms.expires_at),
        ]
    }));
    if lines.is_empty() {
        return Ok(());
    }
    let table = table(&["ROW", "IS", "KIND", "REFERENCE", ">AMOUNT", "CREATED", "EXPIRES"], lines);
    table.lines().try_for_each(|line| print(format!("      {line}")))
}

fn references(findings: &Findings, subject: &str, rows: &[SampleRow]) -> anyhow::Result<()> {
    let rejected =
        Vec::from_iter(rows.iter().filter_map(|row| Some((row, rejection(&row.terms)?))));
    let Some((row, why)) = rejected.first() else { return Ok(()) };
    let count = rejected.len();
    findings.warn(
        subject,
        format!("{count} pending rows have a reference that their kind rejects; {row}: {why}"),
    )
}

fn rejection(terms: &Terms) -> Option<Text> {
    if terms.kind.lists_by_number() {
        let is_digits = terms.number().as_str().bytes().all(|b| b.is_ascii_digit());
        return (!is_digits).then(|| Text::new("the reference must be the VA's number"));
    }
    let request = Request::inquiry(terms, &AccountId("any".into()), VaRoute::default());
    request.err().filter(|_| !terms.kind.is_invoice()).map(|problem| problem.text)
}

/// Of the kinds that its rows have. `verify` has warned of a status that no kind has a webhook for.
fn webhooks(findings: &Findings, source: &Source, kinds: &BTreeSet<Kind>) -> anyhow::Result<()> {
    for status in [Status::Success, Status::Failed] {
        let is_sent = |kind: &&Kind| describe(**kind).webhook_for(status).is_some();
        // An invoice does not fail, but expires.
        let unsent = kinds.iter().filter(|kind| !is_sent(kind) && !kind.is_invoice());
        let unsent = Vec::from_iter(unsent.map(Kind::to_string)).join(", ");
        if source.action(status) == Some(Action::Webhook) && !unsent.is_empty() {
            let text = format!(
                "write.{status}: Singapay sends no such webhook for {unsent}, so those rows are \
                 flagged unmapped_status; give them a [[source]] of their own, with another action"
            );
            findings.warn(&subject(source), text)?;
        }
    }
    Ok(())
}
