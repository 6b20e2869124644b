//! Makes the write-backs that are still owed, without asking Singapay again.

use std::{rc::Rc, time::Duration};

use sqlx::PgConnection;

use crate::{
    daemon::{
        context::Context,
        settle::change::{self, ProposedChange, SavedChange},
    },
    domain::{
        answer::Evidence,
        transaction::{Actor, Transaction, TransactionId},
    },
    observe::Loop,
    store::{rows, source_rows},
};

pub const FOLLOWING: &str = "following a source's row";

pub async fn run(ctx: Rc<Context>) {
    loop {
        if let Err(error) = retry_owed(&ctx).await {
            ctx.complain("writing back", &error);
        }
        if !ctx.rest(Duration::from_secs(1)).await {
            return;
        }
    }
}

pub async fn retry_owed(ctx: &Context) -> sqlx::Result<()> {
    let live: Vec<_> =
        ctx.tables.iter().filter(|table| !table.dry_run).map(|table| table.name.as_str()).collect();
    while !ctx.stop.is_cancelled() {
        ctx.health.beat(Loop::WriteBack);
        let Some(id) = ctx.db.run(async |conn| source_rows::take_owed(conn, &live).await).await?
        else {
            break;
        };
        follow(ctx, id).await.map(drop).or_else(|error| ctx.tolerate(FOLLOWING, error))?;
    }
    Ok(())
}

/// Brings one of our rows into line with the merchant's, and writes theirs if that is owed. Returns
/// ours as it is then.
pub async fn follow(ctx: &Context, id: TransactionId) -> sqlx::Result<Option<Transaction>> {
    let applied = ctx.db.atomically(async |conn| follow_under_lock(ctx, conn, id).await).await?;
    Ok(applied.inspect(|applied| applied.report(&ctx.metrics)).map(|applied| applied.after))
}

async fn follow_under_lock(
    ctx: &Context,
    conn: &mut PgConnection,
    id: TransactionId,
) -> sqlx::Result<Option<SavedChange>> {
    let Some((before, now)) = rows::lock(conn, id).await? else { return Ok(None) };
    let Some(source_row) = &before.source_row else { return Ok(None) };
    let proposal = ProposedChange {
        row: before.clone(),
        actor: Actor::Source(source_row.source.clone()),
        evidence: Evidence::default(),
        sync: true,
    };
    change::apply(conn, &ctx.tables, before, proposal, now).await.map(Some)
}
