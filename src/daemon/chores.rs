//! What happens by the clock: the summary, the gauges and the tidying.

use std::{rc::Rc, time::Duration};

use tokio::time::Instant;
use tracing::info;

use super::{context::Context, pauses::log_resumed};
use crate::{
    observe::{Loop, Totals, repeats},
    store::{pauses, reports, retention},
};

const MINUTE: Duration = Duration::from_secs(60);

pub async fn run(ctx: Rc<Context>) {
    loop {
        ctx.health.beat(Loop::Chores);
        if let Err(error) = run_once(&ctx).await {
            ctx.complain("tidying", &error);
        }
        if !ctx.rest(MINUTE).await {
            return;
        }
    }
}

pub async fn run_once(ctx: &Context) -> sqlx::Result<()> {
    log_resumed(&ctx.db.atomically(pauses::lift_idle).await?);
    if let Some(keep) = ctx.settings.keep_finished {
        let mut transactions = 0;
        loop {
            ctx.health.beat(Loop::Chores);
            let pruned =
                ctx.db.run(async |conn| retention::prune_transactions(conn, keep).await).await?;
            let payments =
                ctx.db.run(async |conn| retention::prune_payments(conn, keep).await).await?;
            transactions += pruned;
            if pruned.max(payments) < retention::BATCH
                || !ctx.rest(Duration::from_millis(100)).await
            {
                break;
            }
        }
        if transactions > 0 {
            info!(event = "pruned", transactions);
        }
    }
    ctx.db.run(retention::tidy).await
}

/// The backlog is the fleet's. The counts are this process's, since its last summary.
pub async fn summarize(ctx: Rc<Context>) {
    let (mut before, mut since) = (Totals::default(), Instant::now());
    while ctx.rest(MINUTE).await {
        repeats::flush();
        let overview = ctx
            .db
            .run(reports::overview)
            .await
            .inspect_err(|error| ctx.complain("summarizing", error))
            .ok();
        let (overview, totals) = (overview.as_ref(), ctx.metrics.totals());
        let requests = totals.requests - before.requests;
        let allowed = since.elapsed().as_secs_f64() * ctx.singapay.rate_limit.per_second();
        info!(
            event = "summary",
            pending = overview.map(|all| all.pending()),
            due = overview.map(|all| all.total(|group| group.due)),
            flagged = overview.map(|all| all.total(|group| group.flagged)),
            oldest_seconds = overview.map(|all| all.longest(|group| group.oldest_seconds)),
            behind_seconds = overview.map(|all| all.longest(|group| group.behind_seconds)),
            pauses = overview.map(|all| all.pauses.len() + ctx.keyring.pause().iter().len()),
            rows_skipped = overview.map(|all| all.rows_skipped),
            writes_owed = overview.map(|all| all.writes_owed),
            callbacks_waiting = overview.map(|all| all.callbacks_waiting),
            settled = totals.settled - before.settled,
            requests,
            errors = totals.errors - before.errors,
            budget_used = (requests as f64 / allowed * 100.0).round() / 100.0,
            database_up = overview.is_some(),
        );
        (before, since) = (totals, Instant::now());
    }
}

/// Refreshed by the clock, so that no number of scrapes can load the database.
pub async fn keep_gauges(ctx: Rc<Context>) {
    loop {
        let began = Instant::now();
        match ctx.db.run(reports::overview).await {
            Ok(overview) => ctx.metrics.set_gauges(&overview),
            Err(error) => ctx.complain("counting", &error),
        }
        if !ctx.rest((began.elapsed() * 50).clamp(Duration::from_secs(5), MINUTE)).await {
            return;
        }
    }
}
