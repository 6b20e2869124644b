//! Stores answers: in one statement where a row is as it was claimed and is ours alone, and
//! otherwise under a lock on the row, together with its write-back.

use std::{
    collections::{BTreeMap, HashSet},
    rc::Rc,
    sync::Arc,
    time::Duration,
};

use sqlx::PgConnection;
use tokio::time::Instant;
use tracing::debug;

use super::{
    change::{self, ProposedChange, SavedChange},
    decide::decide,
    report::report,
    turns::WriteTurns,
};
use crate::{
    config::Policies,
    db::{describe, is_outage},
    job::postgres::Postgres,
    mapping::MappingChecker,
    model::{
        Time,
        answer::{Answer, Evidence},
        schedule::Jitter,
        stall::Work,
        transaction::{Actor, Transaction, TransactionId},
    },
    observe::Metrics,
    source::{Syncing, Table, in_savepoint},
    transactions::{
        rows,
        save::{Change, save},
    },
};

/// How long a match may be written without reading the number's other orders again.
const MATCH_IS_FRESH: Duration = Duration::from_secs(10);
/// With `batch_writes`. An order takes three subtransactions, and every other session pays for a
/// transaction that has more than 64.
const ORDERS_IN_A_BATCH: usize = 20;
/// A batch takes no further order after this, because their rows stay locked until it ends.
const LONGEST_BATCH: Duration = Duration::from_millis(250);

pub struct Checked {
    /// As it was when the question was asked.
    pub row: Transaction,
    /// `None` when the request was never sent.
    pub answer: Option<Answer>,
    pub at: Time,
    /// For a payment that has just been matched: when the number's other orders were read.
    pub matched_at: Option<Instant>,
}

impl Checked {
    pub fn new(row: Transaction, answer: Option<Answer>, at: Time) -> Self {
        Self { row, answer, at, matched_at: None }
    }

    fn is_freshly_matched(&self) -> bool {
        self.matched_at.is_some_and(|at| at.elapsed() < MATCH_IS_FRESH)
    }

    fn answers_a_check(&self) -> bool {
        self.answer.is_some() && !self.row.terms.kind.is_invoice()
    }
}

pub struct Committer {
    pub db: Postgres,
    pub policies: Rc<Policies>,
    pub tables: Rc<[Table]>,
    pub mapping: Rc<MappingChecker>,
    pub metrics: Arc<Metrics>,
    pub turns: WriteTurns,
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
        for Checked { row, answer, at, .. } in batch.clone() {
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
        self.prepare_proof(checked).await?;
        let source = self.table_to_update(checked).map(|table| table.name.as_str());
        let store = async |conn: &mut _, sync| self.decide_again(conn, checked, sync).await;
        let saved = self.turns.atomically(source, store).await?;
        Ok(saved.inspect(|saved| self.report_stored(checked, saved)).is_some())
    }

    /// Stores those answers whose source has `batch_writes`, several to a transaction. Returns the
    /// rows that it stored. Any other is as it was, and `store_one` can say what is wrong with it.
    pub(super) async fn store_together(&self, batch: &[&Checked]) -> Vec<TransactionId> {
        let mut by_source = BTreeMap::<&str, Vec<&Checked>>::new();
        for checked in batch {
            let table = self.table_to_update(checked).filter(|it| it.settings.batch_writes);
            if let Some(table) = table
                && self.prepare_proof(checked).await.is_ok()
            {
                by_source.entry(&table.name).or_default().push(checked);
            }
        }
        let mut stored = Vec::new();
        for (source, answers) in by_source {
            let mut left = answers.into_iter();
            while left.len() > 0 {
                let store = async |conn: &mut _, sync| self.store_some(conn, &mut left, sync).await;
                match self.turns.atomically(Some(source), store).await {
                    Ok(saved) => stored.extend(saved.iter().map(|(checked, saved)| {
                        self.report_stored(checked, saved);
                        checked.row.id
                    })),
                    Err(error) => {
                        debug!(event = "batch_undone", error = describe(&error).as_str());
                        break;
                    }
                }
            }
        }
        stored
    }

    /// Takes from `answers` as many as one transaction should hold, each in a savepoint.
    async fn store_some<'a>(
        &self,
        conn: &mut PgConnection,
        answers: impl Iterator<Item = &'a Checked>,
        sync: Syncing,
    ) -> sqlx::Result<Vec<(&'a Checked, SavedChange)>> {
        let (began, mut stored) = (Instant::now(), Vec::new());
        for checked in answers.take(ORDERS_IN_A_BATCH) {
            let store = async |conn: &mut _| self.decide_again(conn, checked, sync).await;
            if let Ok(Some(saved)) = in_savepoint(conn, store).await? {
                stored.push((checked, saved));
            }
            if began.elapsed() > LONGEST_BATCH {
                break;
            }
        }
        Ok(stored)
    }

    /// Done first, so that as a rule an expiry and its write commit together.
    async fn prepare_proof(&self, checked: &Checked) -> sqlx::Result<()> {
        if matches!(checked.answer, Some(Answer::Lapsed { .. })) && !checked.row.status.is_final() {
            self.mapping.prepare_for(&checked.row).await?;
        }
        Ok(())
    }

    fn report_stored(&self, checked: &Checked, saved: &SavedChange) {
        if checked.answers_a_check() {
            self.db.progress.stored(Work::Checks);
        }
        saved.report(&self.metrics);
    }

    /// The table whose turn is needed, if the answer is likely to lead to an update.
    fn table_to_update(&self, checked: &Checked) -> Option<&Table> {
        self.table_that_updates(&self.decided(&checked.row, checked.answer.as_ref()?, checked.at))
    }

    fn table_that_updates(&self, row: &Transaction) -> Option<&Table> {
        let source = &row.source_link.as_ref().filter(|_| row.owes_write())?.source;
        self.tables.iter().find(|table| table.name == *source && table.updates(row.status))
    }

    /// Decides on the row as it is now. `None` if the answer is no longer ours to store.
    async fn decide_again(
        &self,
        conn: &mut PgConnection,
        checked: &Checked,
        sync: Syncing,
    ) -> sqlx::Result<Option<SavedChange>> {
        let Checked { row: asked, answer, at, .. } = checked;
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
        let sync = match sync {
            _ if !change::concerns_source(&before, &row) => Syncing::No,
            // It is left to the write-backs' loop, which reads the other orders again.
            _ if row.books_a_matched_payment() && !checked.is_freshly_matched() => Syncing::Follow,
            sync => sync,
        };
        let proposal = ProposedChange {
            mapping: self.mapping.status_for(&row),
            row,
            actor: Actor::Reconciler,
            evidence: answer.map(Answer::evidence).unwrap_or_default(),
            sync,
        };
        change::apply(conn, &self.tables, before, proposal, now).await.map(Some)
    }

    /// Brings one of our rows into line with the merchant's, and returns ours as it is then. A
    /// write that is owed stays so.
    pub async fn follow(&self, id: TransactionId) -> sqlx::Result<Option<Transaction>> {
        Ok(self.follow_after(id, |row, _| row.clone()).await?.map(|saved| saved.after))
    }

    /// As `follow`, and makes the update that `row` owes. If its action is not an update, it goes
    /// as far as `otherwise`. Read its number's other orders first.
    pub async fn act(
        &self,
        row: &Transaction,
        otherwise: Syncing,
    ) -> sqlx::Result<Option<SavedChange>> {
        let source = self.table_that_updates(row).map(|table| table.name.as_str());
        let saved = self.turns.atomically(source, async |conn, sync| {
            let sync = if source.is_some() { sync } else { otherwise };
            self.lock_and_follow(conn, row.id, sync, |row, _| row.clone()).await
        });
        Ok(saved.await?.inspect(|saved| saved.report(&self.metrics)))
    }

    /// As `follow`, for the row that `propose` makes of ours. What that changes in the locked row
    /// itself is kept, even if the proposal is not.
    pub async fn follow_after(
        &self,
        id: TransactionId,
        propose: impl FnOnce(&mut Transaction, Time) -> Transaction,
    ) -> sqlx::Result<Option<SavedChange>> {
        let follow =
            async |conn: &mut _| self.lock_and_follow(conn, id, Syncing::Follow, propose).await;
        Ok(self.db.pool.atomically(follow).await?.inspect(|saved| saved.report(&self.metrics)))
    }

    async fn lock_and_follow(
        &self,
        conn: &mut PgConnection,
        id: TransactionId,
        sync: Syncing,
        propose: impl FnOnce(&mut Transaction, Time) -> Transaction,
    ) -> sqlx::Result<Option<SavedChange>> {
        let Some((mut before, now)) = rows::lock(conn, id).await? else { return Ok(None) };
        let Some(source_link) = &before.source_link else { return Ok(None) };
        let actor = Actor::Source(source_link.source.clone());
        let row = propose(&mut before, now);
        let mapping = self.mapping.status_for(&row);
        let proposal = ProposedChange { row, actor, evidence: Evidence::default(), sync, mapping };
        change::apply(conn, &self.tables, before, proposal, now).await.map(Some)
    }
}
