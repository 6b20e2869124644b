//! Stores answers that end rows of a source, many to a transaction, together with their updates.

use std::{collections::BTreeMap, time::Duration};

use tokio::time::timeout;
use tracing::debug;

use super::{
    commit::{Checked, Committer},
    report::report,
};
use crate::{
    domain::{
        answer::Answer,
        proof::Standing,
        stall::Work,
        transaction::{Actor, Transaction, TransactionId},
    },
    source::{Table, WRITES_AT_ONCE},
    store::{Change, describe, save_locked, write_backs},
};

const LONGEST_WAIT_FOR_TURN: Duration = Duration::from_secs(2);

impl Committer {
    /// Returns those that it stored. The others are as they were, for `store_one`.
    pub(super) async fn store_together(&self, batch: &[&Checked]) -> Vec<TransactionId> {
        let mut groups = BTreeMap::<_, Vec<_>>::new();
        for &Checked { row, answer, at } in batch {
            let Some(answer) = answer else { continue };
            if matches!(answer, Answer::Lapsed { .. })
                && self.prover.prepare_for(row).await.is_err()
            {
                continue;
            }
            let mut after = self.decided(row, answer, *at);
            after.polling.lease = None;
            if let Some(source) = self.tables.iter().position(|it| it.is_plain_write(row, &after))
                && matches!(
                    self.prover.standing_for(&after),
                    Standing::Confirmed | Standing::Untested
                )
            {
                groups.entry((source, after.status)).or_default().push((row, answer, after));
            }
        }
        let mut stored = Vec::new();
        for ((source, _), mut group) in groups.into_iter().filter(|(_, group)| group.len() > 1) {
            let Ok(_turn) = timeout(LONGEST_WAIT_FOR_TURN, self.writing.open.acquire()).await
            else {
                break;
            };
            while !group.is_empty() {
                let some = Vec::from_iter(group.drain(..WRITES_AT_ONCE.min(group.len())));
                match self.write(&self.tables[source], some).await {
                    Ok(ids) if ids.is_empty() => break,
                    Ok(ids) => stored.extend(ids),
                    Err(error) => {
                        debug!(event = "batch_undone", error = describe(&error).as_str());
                        break;
                    }
                }
            }
        }
        stored
    }

    async fn write(
        &self,
        table: &Table,
        some: Vec<(&Transaction, &Answer, Transaction)>,
    ) -> sqlx::Result<Vec<TransactionId>> {
        let befores = Vec::from_iter(some.iter().map(|(before, ..)| *before));
        let written = self.db.pool.atomically(async |conn| {
            let locked = write_backs::lock_plain(conn, &befores).await?;
            let changes = some.into_iter().filter(|(before, ..)| locked.contains(&before.id));
            let changes = changes.map(|(before, answer, after)| {
                Change::new(before, after, || (Actor::Reconciler, answer.evidence()))
            });
            let Ok(turn) = timeout(LONGEST_WAIT_FOR_TURN, self.writing.theirs.lock()).await else {
                return Ok(Vec::new());
            };
            let written = table.write_many(conn, changes.collect()).await?;
            drop(turn);
            save_locked(conn, &written).await.map(|()| written)
        });
        let written = written.await?;
        for Change { row, .. } in &written {
            befores
                .iter()
                .filter(|before| before.id == row.id)
                .for_each(|before| report(before, row, &self.metrics));
        }
        if written.iter().any(|it| !it.row.terms.kind.is_invoice()) {
            self.db.progress.stored(Work::Checks);
        }
        Ok(written.iter().map(|it| it.row.id).collect())
    }
}
