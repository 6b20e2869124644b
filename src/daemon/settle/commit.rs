//! Stores answers: in batches where a row is as it was claimed and is ours alone, and otherwise
//! one by one under a lock.

use std::{collections::HashSet, rc::Rc, time::Duration};

use sqlx::PgConnection;
use tokio::{
    sync::{OwnedSemaphorePermit, mpsc},
    task::spawn_local,
    time::{sleep, timeout},
};

use super::change::{self, ProposedChange, SavedChange};
use crate::{
    daemon::context::Context,
    domain::{
        Time,
        answer::Answer,
        decide::decide,
        schedule::Jitter,
        transaction::{Actor, Transaction},
    },
    observe::Loop,
    store::{
        is_outage,
        rows::{self, Change},
        sqlstate,
    },
};

const LARGEST_BATCH: usize = 256;
const LINGER: Duration = Duration::from_millis(10);
/// How often to wait for a row that somebody else holds locked. After that it is asked about anew.
const LOCK_WAITS: usize = 10;

pub struct Checked {
    /// As it was when the question was asked.
    pub row: Transaction,
    /// `None` when the request was never sent.
    pub answer: Option<Answer>,
    pub at: Time,
}

pub struct AnswerToStore {
    pub checked: Box<Checked>,
    pub _permit: OwnedSemaphorePermit,
}

pub async fn run(ctx: Rc<Context>, mut inbox: mpsc::UnboundedReceiver<AnswerToStore>) {
    let mut batch = Vec::new();
    loop {
        ctx.health.beat(Loop::Commit);
        if batch.is_empty() {
            let _ =
                timeout(Duration::from_secs(30), inbox.recv_many(&mut batch, LARGEST_BATCH)).await;
        }
        // One statement for many answers costs little more than one for a few.
        if (1..LARGEST_BATCH).contains(&batch.len())
            && ctx.in_flight.taken() > batch.len() + inbox.len()
        {
            sleep(LINGER).await;
        }
        batch
            .extend(std::iter::from_fn(|| inbox.try_recv().ok()).take(LARGEST_BATCH - batch.len()));
        let stored = match store_batch(&ctx, batch.iter().map(|handover| &*handover.checked)).await
        {
            Ok(stored) => stored,
            Err(error) if is_outage(&error) => {
                ctx.complain("storing answers", &error);
                sleep(Duration::from_millis(250)).await;
                continue;
            }
            // One by one, only the row at fault fails.
            Err(_) => vec![false; batch.len()],
        };
        if batch.iter().any(|handover| handover.checked.answer.is_none()) {
            ctx.wake.notify_one();
        }
        for (handover, _) in batch.drain(..).zip(stored).filter(|(_, stored)| !stored) {
            spawn_local(store_patiently(ctx.clone(), handover));
        }
    }
}

pub fn decided(ctx: &Context, row: &Transaction, answer: &Answer, at: Time) -> Transaction {
    decide(row, answer, &ctx.settings.policies[row.terms.kind], at, Jitter(fastrand::u8(..)))
}

/// Returns, for each, whether it was stored.
pub async fn store_batch<'a>(
    ctx: &Context,
    batch: impl Iterator<Item = &'a Checked> + Clone,
) -> sqlx::Result<Vec<bool>> {
    let (mut befores, mut changes) = (Vec::new(), Vec::new());
    for Checked { row, answer, at } in batch.clone() {
        let mut after =
            answer.as_ref().map_or_else(|| row.clone(), |answer| decided(ctx, row, answer, *at));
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
        false => ctx
            .queue
            .run(async |conn| rows::save(conn, &changes).await)
            .await?
            .into_iter()
            .collect(),
    };
    for (before, change) in
        befores.iter().zip(&changes).filter(|(before, _)| saved.contains(&before.id))
    {
        change::report(before, &change.row, &ctx.metrics);
    }
    Ok(batch.map(|checked| saved.contains(&checked.row.id)).collect())
}

/// For answers from a list, which are worked out again if they cannot be stored now. Returns, for
/// each, whether it was stored.
pub async fn store_all(ctx: &Context, batch: &[Checked]) -> sqlx::Result<Vec<bool>> {
    let mut stored = match store_batch(ctx, batch.iter()).await {
        Err(error) if !is_outage(&error) => vec![false; batch.len()],
        stored => stored?,
    };
    for (checked, stored) in batch.iter().zip(&mut stored).filter(|(_, stored)| !**stored) {
        match store_one(ctx, checked).await {
            Ok(done) => *stored = done,
            Err(error) => ctx.tolerate("storing an answer", error)?,
        }
    }
    Ok(stored)
}

async fn store_patiently(ctx: Rc<Context>, handover: AnswerToStore) {
    let mut lock_waits = 0;
    while let Err(error) = store_one(&ctx, &handover.checked).await {
        let locked = matches!(&*sqlstate(&error), "55P03" | "40P01");
        lock_waits += usize::from(locked);
        if !locked || lock_waits == LOCK_WAITS {
            ctx.complain("storing an answer", &error);
            if !is_outage(&error) {
                return;
            }
        }
        sleep(Duration::from_millis(250)).await;
    }
}

async fn store_one(ctx: &Context, checked: &Checked) -> sqlx::Result<bool> {
    let applied = ctx.db.atomically(async |conn| decide_again(ctx, conn, checked).await).await?;
    Ok(applied.inspect(|applied| applied.report(&ctx.metrics)).is_some())
}

/// Decides on the row as it is now. `None` if the answer is no longer ours to store.
async fn decide_again(
    ctx: &Context,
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
        let free_at = replied_at.map(|at| at + ctx.interval(asked.terms.kind));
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
    let row = answer.map_or_else(|| before.clone(), |answer| decided(ctx, &before, answer, *at));
    let sync = change::concerns_source(&before, &row);
    let proposal = ProposedChange {
        row,
        actor: Actor::Reconciler,
        evidence: answer.map(Answer::evidence).unwrap_or_default(),
        sync,
    };
    change::apply(conn, &ctx.tables, before, proposal, now).await.map(Some)
}
