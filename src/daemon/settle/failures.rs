//! Puts an error on the invoices that it has kept from being checked.

use super::commit::{self, Checked};
use crate::{
    daemon::context::Context,
    domain::{
        Time,
        answer::Answer,
        invoice::Number,
        pause::AccountChannel,
        transaction::{Transaction, TransactionId},
    },
    store::{orders::Orders, reports, rows},
};

const AT_ONCE: usize = 500;

pub async fn on_due_rows(
    ctx: &Context,
    channel: &AccountChannel,
    due_by: Time,
    answer: &Answer,
    at: Time,
) -> sqlx::Result<()> {
    let (default, mut after) = (&ctx.singapay.default_account, TransactionId(i64::MIN));
    while !ctx.stop.is_cancelled() {
        let due = async |conn: &mut _| {
            rows::due_on_list(conn, channel, default, due_by, after, AT_ONCE).await
        };
        let due = ctx.db.run(due).await?;
        let Some(last) = due.last() else { break };
        after = last.id;
        land(ctx, due, answer, at).await?;
    }
    Ok(())
}

pub async fn on_numbers(
    ctx: &Context,
    channel: &AccountChannel,
    numbers: &[Number],
    answer: &Answer,
) -> sqlx::Result<()> {
    let orders = Orders::of(channel, &ctx.singapay.default_account);
    for numbers in numbers.chunks(AT_ONCE) {
        let found = ctx.db.in_one_snapshot(async |conn| {
            Ok((orders.watched(conn, numbers).await?, reports::now(conn).await?))
        });
        let (watched, now) = found.await?;
        let waiting = watched.into_iter().map(|watched| watched.row).filter(|row| {
            row.polling.next_check_at.is_some_and(|at| at <= now || !row.status.is_final())
        });
        land(ctx, waiting, answer, now).await?;
    }
    Ok(())
}

async fn land(
    ctx: &Context,
    rows: impl IntoIterator<Item = Transaction>,
    answer: &Answer,
    at: Time,
) -> sqlx::Result<()> {
    let checked = rows.into_iter().map(|row| Checked { row, answer: Some(answer.clone()), at });
    commit::store_all(ctx, &Vec::from_iter(checked)).await.map(drop)
}
