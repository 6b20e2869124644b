//! Answers many QRIS rows from one page of their list, while that is cheaper than asking about each.

use std::time::Duration;

use super::{
    commit::{self, Checked},
    context::Context,
    pacer::Ticket,
};
use crate::{
    domain::{answer::Answer, kind::Kind, scan::Round},
    singapay::Page,
    store::scans::{self, Scan},
};

/// This many rows must come due within one interval for the list to be tried.
pub const WORTH_A_LIST: usize = 5;
/// How long the list is left alone after it failed, or saved nothing.
const LONG_REST: Duration = Duration::from_secs(5 * 60);

/// Stores what the page says, sets the scan's round, and returns how long the list should rest.
pub async fn take(
    ctx: &Context,
    scan: &mut Scan,
    mut round: Round,
    page: Result<Page, Answer>,
    ticket: Ticket,
) -> Duration {
    scan.round = None;
    let interval = ctx.interval(Kind::Qris);
    let page = match page {
        Ok(page) => page,
        Err(Answer::Deferred(_)) => return interval,
        Err(_) => return LONG_REST,
    };
    let left = match answer_rows(ctx, scan, &mut round, &page, ticket).await {
        Ok(left) => left,
        Err(error) => {
            ctx.complain("storing the QRIS list", &error);
            return interval;
        }
    };
    // Pages are paid for by the rows that they have answered, and a quarter of those still to find.
    if page.more != Some(false) && left > 1 && round.page < round.answered + left / 4 {
        round.page += 1;
        scan.round = Some(round);
        Duration::ZERO
    } else if round.answered > round.page {
        // Rows that the list lacks are asked about singly, which they can be only while it rests.
        let least = if left > 0 { interval / 2 } else { Duration::ZERO };
        interval
            .saturating_sub((ticket.now() - round.began_at).to_std().unwrap_or_default())
            .max(least)
    } else {
        LONG_REST
    }
}

/// Returns how many of the rows that this round is for are still unanswered.
async fn answer_rows(
    ctx: &Context,
    scan: &Scan,
    round: &mut Round,
    page: &Page,
    ticket: Ticket,
) -> sqlx::Result<u32> {
    let (lane, default, at) = (&scan.lane, &ctx.singapay.default_account, ticket.now());
    let soon = round.began_at + ctx.interval(Kind::Qris);
    let references: Vec<_> = page.entries.iter().map(|entry| entry.reference.clone()).collect();
    let mut checked = Vec::new();
    for row in ctx
        .db
        .run(async |conn| scans::orders(conn, lane, default, &references, false).await)
        .await?
    {
        let entry = page.entries.iter().find(|entry| {
            entry.reference == row.terms.reference && entry.record.report.singapay_status.is_some()
        });
        let (Some(entry), Some(due_at)) = (entry, row.polling.next_check_at) else { continue };
        // A row that is being asked about, or was since this page was requested, has newer news.
        let superseded =
            row.polling.is_leased(at) || row.polling.last_checked_at >= Some(round.began_at);
        if !superseded && (!row.status.is_final() || due_at <= at) {
            round.answered += u32::from(due_at <= soon);
            checked.push(Checked { row, answer: Some(Answer::Record(entry.record.clone())), at });
        }
    }
    commit::store_all(ctx, &checked).await?;
    let left = ctx
        .db
        .run(async |conn| scans::due_references(conn, lane, default, soon, None, 2000).await)
        .await?;
    Ok(left.len().try_into().unwrap_or(u32::MAX))
}
