//! Makes the write-backs that are still owed, without asking Singapay again.

use std::{rc::Rc, time::Duration};

use sqlx::PgConnection;

use super::{
    change::{self, Applied, Proposal},
    context::Context,
};
use crate::{
    domain::{
        answer::Evidence,
        transaction::{Actor, TransactionId},
    },
    observe::Loop,
    store::{links, rows},
};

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
        let Some(id) = ctx.db.run(async |conn| links::take_owed(conn, &live).await).await? else {
            break;
        };
        square(ctx, id).await?;
    }
    Ok(())
}

/// Squares one of our rows with the merchant's, and writes theirs if that is owed. Fails only in
/// an outage.
pub async fn square(ctx: &Context, id: TransactionId) -> sqlx::Result<()> {
    match ctx.db.atomically(async |conn| square_under_lock(ctx, conn, id).await).await {
        Ok(applied) => applied.iter().for_each(|applied| applied.report(&ctx.metrics)),
        Err(error) => ctx.tolerate("following a source's row", error)?,
    }
    Ok(())
}

async fn square_under_lock(
    ctx: &Context,
    conn: &mut PgConnection,
    id: TransactionId,
) -> sqlx::Result<Option<Applied>> {
    let Some((before, now)) = rows::lock(conn, id).await? else { return Ok(None) };
    let Some(link) = &before.link else { return Ok(None) };
    let proposal = Proposal {
        row: before.clone(),
        actor: Actor::Source(link.source.clone()),
        evidence: Evidence::default(),
        sync: true,
    };
    change::apply(conn, &ctx.tables, before, proposal, now).await.map(Some)
}
