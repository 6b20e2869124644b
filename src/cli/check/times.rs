//! What `check` says of a source's times: its orders' ages and lifetimes, against its waits.

use chrono::Utc;
use humantime::format_duration;
use sqlx::PgConnection;

use super::findings::Findings;
use crate::{
    cli::output::span,
    config::Action,
    model::{mapping::SampleRow, status::Status},
    source::Table,
};

/// `pending` and `paid` are samples.
pub async fn check(
    findings: &Findings,
    conn: &mut PgConnection,
    subject: &str,
    table: &Table,
    [pending, paid]: [&[SampleRow]; 2],
) -> anyhow::Result<()> {
    let source = &table.settings;
    if let Some(webhook) = source.webhook.as_ref().filter(|_| source.has_action(Action::Webhook)) {
        let (max_age, now) = (webhook.limits.max_age, Utc::now());
        let is_old = |row: &&SampleRow| row.created_at.is_some_and(|at| at < now - max_age);
        let (count, or_more) = match table.pending_before(conn, now - max_age).await? {
            Some(count) => (count.unsigned_abs() as usize, ""),
            None => (pending.iter().filter(is_old).count(), " or more"),
        };
        if count > 0 {
            let text = format!(
                "{count}{or_more} pending rows are older than webhook.max_age ({}); one that was \
                 paid that long ago is flagged, and its webhook waits for `resend`",
                format_duration(max_age)
            );
            findings.warn(subject, text)?;
        }
    }

    let invoices = || pending.iter().chain(paid).filter(|row| row.terms.kind.is_invoice());
    let mut ignored =
        invoices().filter(|row| row.terms.expires_at != row.terms.expiry(row.created_at));
    if let Some(row) = ignored.next() {
        let text = format!(
            "{} rows expire no later than they were made, and are taken to have no expiry; {row}. \
             Look at read.expires_at and time_zone",
            ignored.count() + 1
        );
        findings.warn(subject, text)?;
    }

    let lifetime =
        |row: &SampleRow| (row.terms.expiry(row.created_at)? - row.created_at?).to_std().ok();
    let mut lifetimes = Vec::from_iter(pending.iter().chain(paid).filter_map(lifetime));
    lifetimes.sort_unstable();
    let after = source.delay(Status::Success);
    if let Some(usual) = lifetimes.get(lifetimes.len() / 2).filter(|usual| **usual <= after) {
        let text = format!(
            "`after` is {}, which outlasts the {} that an order is open; if your app closes orders \
             by a timer, it closes a paid one first, and that is flagged conflict. Shorten `after`",
            format_duration(after),
            span(usual.as_secs().cast_signed())
        );
        findings.warn(subject, text)?;
    }
    Ok(())
}
