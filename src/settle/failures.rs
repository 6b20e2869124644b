//! Puts an error on the invoices that it has kept from being checked.

use std::rc::Rc;

use tokio_util::sync::CancellationToken;

use super::commit::{Checked, Committer};
use crate::{
    books::orders::Orders,
    db::clock,
    job::postgres::Postgres,
    model::{
        Time,
        answer::Answer,
        channel::AccountChannel,
        entry::Number,
        transaction::{AccountId, Transaction, TransactionId},
    },
    transactions::rows,
};

const AT_ONCE: usize = 500;

pub struct InvoiceFailures {
    pub db: Postgres,
    pub committer: Rc<Committer>,
    pub default_account: AccountId,
    pub stop: CancellationToken,
}

impl InvoiceFailures {
    pub async fn on_due_rows(
        &self,
        channel: &AccountChannel,
        due_by: Time,
        answer: &Answer,
        at: Time,
    ) -> sqlx::Result<()> {
        let (default, mut after) = (&self.default_account, TransactionId(i64::MIN));
        while !self.stop.is_cancelled() {
            let due = async |conn: &mut _| {
                rows::due_on_list(conn, channel, default, due_by, after, AT_ONCE).await
            };
            let due = self.db.pool.run(due).await?;
            let Some(last) = due.last() else { break };
            after = last.id;
            self.land(due, answer, at).await?;
        }
        Ok(())
    }

    pub async fn on_numbers(
        &self,
        channel: &AccountChannel,
        numbers: &[Number],
        answer: &Answer,
    ) -> sqlx::Result<()> {
        let orders = Orders::of(channel, &self.default_account);
        for numbers in numbers.chunks(AT_ONCE) {
            let found = self.db.pool.in_one_snapshot(async |conn| {
                Ok((orders.watched(conn, numbers).await?, clock::now(conn).await?))
            });
            let (watched, now) = found.await?;
            let waiting = watched.into_iter().map(|watched| watched.row).filter(|row| {
                row.polling.next_check_at.is_some_and(|at| at <= now || !row.status.is_final())
            });
            self.land(waiting, answer, now).await?;
        }
        Ok(())
    }

    async fn land(
        &self,
        rows: impl IntoIterator<Item = Transaction>,
        answer: &Answer,
        at: Time,
    ) -> sqlx::Result<()> {
        let checked = rows.into_iter().map(|row| Checked::new(row, Some(answer.clone()), at));
        self.committer.store_all(&Vec::from_iter(checked)).await.map(drop)
    }
}
