//! Stores answers: in batches where a row is as it was claimed and is ours alone, by `together`
//! where it only needs an update, and otherwise one by one under a lock.

use std::{collections::HashSet, rc::Rc, sync::Arc};

use sqlx::PgConnection;
use tokio::sync::{Mutex, Semaphore};

use super::{
    change::{self, ProposedChange, SavedChange, Syncing},
    report::report,
};
use crate::{
    config::Policies,
    daemon::{postgres::Postgres, proof::Prover},
    domain::{
        Time,
        answer::{Answer, Evidence},
        decide::decide,
        schedule::Jitter,
        stall::Work,
        transaction::{Actor, Transaction, TransactionId},
    },
    observe::Metrics,
    source::Table,
    store::{Change, is_outage, rows, save},
};

pub struct Checked {
    /// As it was when the question was asked.
    pub row: Transaction,
    /// `None` when the request was never sent.
    pub answer: Option<Answer>,
    pub at: Time,
}

impl Checked {
    fn answers_a_check(&self) -> bool {
        self.answer.is_some() && !self.row.terms.kind.is_invoice()
    }
}

pub struct Committer {
    pub db: Postgres,
    pub policies: Rc<Policies>,
    pub tables: Rc<[Table]>,
    pub prover: Rc<Prover>,
    pub metrics: Arc<Metrics>,
    pub writing: WriteTurns,
}

/// One batch runs the merchant's SQL while the one before it is saved. Two that ran it at once
/// could deadlock on the rows that their `then`s share.
pub struct WriteTurns {
    pub(super) open: Semaphore,
    pub(super) theirs: Mutex<()>,
}

impl Default for WriteTurns {
    fn default() -> Self {
        Self { open: Semaphore::new(2), theirs: Mutex::new(()) }
    }
}

impl Committer {
    pub fn decided(&self, row: &Transaction, answer: &Answer, at: Time) -> Transaction {
        decide(row, answer, &self.policies[row.terms.kind], at, Jitter(fastrand::u8(..)))
    }

    /// Returns, for each, whether it was stored.
    pub(super) async fn store_batch<'a>(
        &self,
        batch: impl Iterator<Item = &'a Checked> + Clone,
    ) -> sqlx::Result<Vec<bool>> {
        let (mut befores, mut changes) = (Vec::new(), Vec::new());
        for Checked { row, answer, at } in batch.clone() {
            let mut after = answer
                .as_ref()
                .map_or_else(|| row.clone(), |answer| self.decided(row, answer, *at));
            after.polling.lease = None;
            if !change::concerns_source(row, &after) {
                changes.push(Change::new(row, after, || {
                    (Actor::Reconciler, answer.as_ref().map(Answer::evidence).unwrap_or_default())
                }));
                befores.push(row);
            }
        }
        let saved: HashSet<_> = match changes.is_empty() {
            true => HashSet::new(),
            false => self
                .db
                .queue
                .run(async |conn| save(conn, &changes).await)
                .await?
                .into_iter()
                .collect(),
        };
        for (before, change) in
            befores.iter().zip(&changes).filter(|(before, _)| saved.contains(&before.id))
        {
            report(before, &change.row, &self.metrics);
        }
        let mut stored = batch.clone().filter(|checked| saved.contains(&checked.row.id));
        if stored.any(Checked::answers_a_check) {
            self.db.progress.stored(Work::Checks);
        }
        Ok(batch.map(|checked| saved.contains(&checked.row.id)).collect())
    }

    /// For answers from a list, which are worked out again if they cannot be stored now. Returns,
    /// for each, whether it was stored.
    pub async fn store_all(&self, batch: &[Checked]) -> sqlx::Result<Vec<bool>> {
        let mut stored = match self.store_batch(batch.iter()).await {
            Err(error) if !is_outage(&error) => vec![false; batch.len()],
            stored => stored?,
        };
        let left = batch.iter().zip(&stored).filter(|(_, stored)| !**stored).map(|(it, _)| it);
        let written = HashSet::<_>::from_iter(self.store_together(&Vec::from_iter(left)).await);
        for (checked, stored) in batch.iter().zip(&mut stored) {
            *stored |= written.contains(&checked.row.id);
            if *stored {
                continue;
            }
            match self.store_one(checked).await {
                Ok(done) => *stored = done,
                Err(error) => self.db.tolerate("storing an answer", error)?,
            }
        }
        Ok(stored)
    }

    pub(super) async fn store_one(&self, checked: &Checked) -> sqlx::Result<bool> {
        // Done first, so that as a rule the status and its write commit together.
        if matches!(checked.answer, Some(Answer::Lapsed { .. })) && !checked.row.status.is_final() {
            self.prover.prepare_for(&checked.row).await?;
        }
        let applied =
            self.db.pool.atomically(async |conn| self.decide_again(conn, checked).await).await?;
        if applied.is_some() && checked.answers_a_check() {
            self.db.progress.stored(Work::Checks);
        }
        Ok(applied.inspect(|applied| applied.report(&self.metrics)).is_some())
    }

    /// Decides on the row as it is now. `None` if the answer is no longer ours to store.
    async fn decide_again(
        &self,
        conn: &mut PgConnection,
        checked: &Checked,
    ) -> sqlx::Result<Option<SavedChange>> {
        let Checked { row: asked, answer, at } = checked;
        let Some((mut before, now)) = rows::lock(conn, asked.id).await? else { return Ok(None) };
        // An invoice's answer was worked out from the row as it was, and not only about it.
        if (before.polling.lease, before.polling.attempts)
            != (asked.polling.lease, asked.polling.attempts)
            || asked.terms.kind.is_invoice() && before.revision != asked.revision
        {
            return Ok(None);
        }
        if before.polling.lease.take().is_some() {
            // The lease's far-off end gives way to what really happened.
            let replied_at = answer.as_ref().map(|_| *at);
            let free_at = replied_at.map(|at| at + self.policies.interval(asked.terms.kind));
            let polling = &mut before.polling;
            let lease_end =
                std::mem::replace(&mut polling.not_before, free_at.or(asked.polling.not_before));
            polling.last_checked_at = replied_at.or(polling.last_checked_at);
            let waits_on_lease = polling.next_check_at == lease_end;
            before.check_at(if waits_on_lease { Some(now) } else { before.polling.next_check_at });
        }
        let answer = answer
            .as_ref()
            .filter(|_| (&before.terms, before.created_at) == (&asked.terms, asked.created_at));
        let row =
            answer.map_or_else(|| before.clone(), |answer| self.decided(&before, answer, *at));
        let sync = if change::concerns_source(&before, &row) { Syncing::Yes } else { Syncing::No };
        let proposal = ProposedChange {
            mapping: self.prover.standing_for(&row),
            row,
            actor: Actor::Reconciler,
            evidence: answer.map(Answer::evidence).unwrap_or_default(),
            sync,
        };
        change::apply(conn, &self.tables, before, proposal, now).await.map(Some)
    }

    /// Brings one of our rows into line with the merchant's, and writes theirs if that is owed.
    /// Returns ours as it is then.
    pub async fn follow(&self, id: TransactionId) -> sqlx::Result<Option<Transaction>> {
        Ok(self
            .follow_after(id, Syncing::Yes, |row, _| row.clone())
            .await?
            .map(|saved| saved.after))
    }

    /// As `follow`, for the row that `propose` makes of ours. What that changes in the locked row
    /// itself is kept, even if the proposal is not.
    pub async fn follow_after(
        &self,
        id: TransactionId,
        sync: Syncing,
        propose: impl FnOnce(&mut Transaction, Time) -> Transaction,
    ) -> sqlx::Result<Option<SavedChange>> {
        let saved = self.db.pool.atomically(async |conn| {
            let Some((mut before, now)) = rows::lock(conn, id).await? else { return Ok(None) };
            let Some(source_row) = &before.source_row else { return Ok(None) };
            let actor = Actor::Source(source_row.source.clone());
            let row = propose(&mut before, now);
            let mapping = self.prover.standing_for(&row);
            let proposal =
                ProposedChange { row, actor, evidence: Evidence::default(), sync, mapping };
            change::apply(conn, &self.tables, before, proposal, now).await.map(Some)
        });
        Ok(saved.await?.inspect(|saved| saved.report(&self.metrics)))
    }
}
