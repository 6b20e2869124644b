//! Sends the webhooks that are due. Each try is stored and counted before it is made, in the
//! transaction that read their row as pending, so no other replica makes it and a crash is waited
//! out as a time-out is.

use std::{pin::pin, rc::Rc, sync::Arc, time::Duration};

use futures_util::{StreamExt, future::join_all, stream::FuturesUnordered};
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

use super::{Delivered, handler::Handlers};
use crate::{
    db::{clock, is_busy, is_outage},
    gateway::Keyring,
    job::{postgres::Postgres, signals::rest},
    model::{
        Time,
        delivery::{FailureKind, PostResult},
        description::{WebhookShape, describe},
        problem::ErrorCode,
        source_link::SourceLink,
        stall::Work,
        status::Review,
        transaction::{AccountId, Transaction, TransactionId},
        webhook::{Try, WebhookState},
    },
    observe::{Health, Loop, Metrics, repeats::log_once},
    settle::{Committer, TheirOrders, change::SavedChange},
    source::Syncing,
    transactions::write_backs::{self, Owed},
};

/// For each source, so that a backlog does not take all of a small app's workers.
const AT_ONCE: usize = 4;
const POLL: Duration = Duration::from_secs(1);

pub struct Webhooks {
    pub db: Postgres,
    pub committer: Rc<Committer>,
    pub their_orders: TheirOrders,
    pub sources: Vec<(String, Option<Handlers>)>,
    pub keyring: Rc<Keyring>,
    pub default_account: AccountId,
    pub health: Arc<Health>,
    pub metrics: Arc<Metrics>,
    pub stop: CancellationToken,
}

impl Webhooks {
    pub async fn run(self) {
        join_all(self.sources.iter().map(async |(source, handlers)| {
            loop {
                if let Err(error) = self.send_due(source, handlers.as_ref(), None).await {
                    self.db.complain("sending webhooks", &error);
                }
                if !rest(&self.stop, POLL).await {
                    return;
                }
            }
        }))
        .await;
    }

    pub async fn run_once(&self) -> sqlx::Result<()> {
        let due_by = Some(self.db.pool.run(clock::now).await?);
        for (source, handlers) in &self.sources {
            self.send_due(source, handlers.as_ref(), due_by).await?;
        }
        Ok(())
    }

    /// Returns when none is due or on its way. With `due_by`, a handler that has stopped answering
    /// is not waited for again.
    async fn send_due(
        &self,
        source: &str,
        handlers: Option<&Handlers>,
        due_by: Option<Time>,
    ) -> sqlx::Result<()> {
        let (mut sending, mut result, mut silences) = (FuturesUnordered::new(), Ok(()), 0);
        loop {
            self.health.beat(Loop::Webhook);
            let goes_on = result.is_ok()
                && !self.stop.is_cancelled()
                && (due_by.is_none() || silences < AT_ONCE);
            let was_sending = !sending.is_empty();
            if goes_on && sending.len() < AT_ONCE {
                // Those on their way are driven meanwhile, for they may hold the connections.
                let mut taking = pin!(self.take(source, handlers, sending.len(), due_by));
                let taken = loop {
                    tokio::select! {
                        taken = &mut taking => break taken,
                        Some(was_silent) = sending.next() => silences += usize::from(was_silent),
                    }
                };
                match taken {
                    Ok(Some(row)) => {
                        sending.push(self.try_row(row, handlers));
                        continue;
                    }
                    Ok(None) => {}
                    Err(error) => result = Err(error),
                }
            }
            match timeout(POLL, sending.next()).await {
                // One that ended while the next was being taken may have made room for it.
                Ok(None) if goes_on && was_sending => {}
                Ok(None) => return result,
                Ok(Some(was_silent)) => silences += usize::from(was_silent),
                Err(_) => {}
            }
        }
    }

    async fn take(
        &self,
        source: &str,
        handlers: Option<&Handlers>,
        on_their_way: usize,
        due_by: Option<Time>,
    ) -> sqlx::Result<Option<Transaction>> {
        let held_kinds = &match handlers {
            Some(handlers) => handlers.held_kinds(&self.db.pool, on_their_way).await?,
            None => Vec::new(),
        };
        let which = Owed::Webhooks { held_kinds };
        self.db.pool.run(async |conn| write_backs::take(conn, &[source], which, due_by).await).await
    }

    /// Returns whether it was sent and got no answer.
    async fn try_row(&self, row: Transaction, handlers: Option<&Handlers>) -> bool {
        self.db.progress.took(Work::Webhooks);
        let begun = async {
            self.their_orders.refresh_rivals_of(&row).await?;
            let read_at = Instant::now();
            Ok((self.committer.act(&row, Syncing::Send).await?, read_at))
        };
        let (saved, read_at) = match begun.await {
            Ok(begun) => begun,
            Err(error) => {
                self.db.complain("sending a webhook", &error);
                return false;
            }
        };
        self.db.progress.stored(Work::Webhooks);
        match saved.filter(|saved| saved.must_send).zip(handlers) {
            Some((saved, handlers)) => matches!(
                self.send(&saved, handlers, read_at).await,
                Some(PostResult::Failed(failure)) if failure.kind == FailureKind::Unanswered
            ),
            None => false,
        }
    }

    async fn send(
        &self,
        SavedChange { before, after: row, .. }: &SavedChange,
        handlers: &Handlers,
        read_at: Instant,
    ) -> Option<PostResult> {
        let (webhook, shape) = (row.webhook()?, describe(row.terms.kind).webhook?);
        let credential = match shape {
            WebhookShape::MoneyIn(_) => {
                self.keyring.key(&row.terms.account_or(&self.default_account))
            }
            WebhookShape::MoneyOut(_) => self.keyring.merchant_wide(),
        };
        let SourceLink { source, key, .. } = row.source_link.as_ref()?;
        let (kind, reference) = (<&str>::from(row.terms.kind), row.terms.reference.as_str());
        // Before it is sent, so that a crash cannot lose the line.
        if webhook.tries > 1 {
            warn!(
                event = "webhook_repeated",
                kind,
                reference,
                source,
                key,
                tries = webhook.tries,
                "an earlier try may have run your handler; see that the order is booked once"
            );
        }
        let (body, credential) = (webhook.body.as_ref()?, credential.credential());
        let Delivered { outcome, hold } =
            handlers.post(&self.db.pool, shape, body, &credential, read_at).await;

        self.metrics.webhook(&outcome);
        let (held_for, hold_stored) = hold.unzip();
        match &outcome {
            PostResult::Accepted => {
                info!(event = "webhook_sent", kind, reference, source, key, tries = webhook.tries);
            }
            PostResult::Failed(failure) => log_once!(
                warn,
                "webhook_failed",
                failure.why,
                kind,
                reference,
                source,
                key,
                may_have_run = failure.kind != FailureKind::TurnedAway,
                held_seconds = held_for.map(|span| span.as_secs())
            ),
        }
        if let Some(Err(error)) = hold_stored {
            self.db.complain("holding a handler", &error);
        }
        let was_requested = before.webhook().is_some_and(|it| it.state == WebhookState::Requested);
        let tried = Try { wait_until: webhook.wait_until, was_requested };
        self.record(row.id, tried, &outcome, handlers.settings.limits.max_tries).await;
        Some(outcome)
    }

    /// An acceptance that is not stored would be sent again, so this waits out a lock or an outage.
    async fn record(&self, id: TransactionId, tried: Try, outcome: &PostResult, max_tries: u32) {
        let ended = |row: &mut Transaction, now| after_try(row, tried, outcome, max_tries, now);
        while let Err(error) = self.committer.follow_after(id, ended).await {
            self.db.complain("recording a webhook", &error);
            if !is_outage(&error) && !is_busy(&error) {
                return;
            }
            sleep(POLL / 4).await;
        }
        self.db.progress.stored(Work::Webhooks);
    }
}

/// Notes the outcome in `row`, and returns that with the flag that follows from it.
fn after_try(
    row: &mut Transaction,
    tried: Try,
    outcome: &PostResult,
    max_tries: u32,
    now: Time,
) -> Transaction {
    let counts = row.source_link.as_mut().is_some_and(|source_link| {
        let failures = source_link.write_attempts;
        source_link.write_attempts += 1;
        source_link.webhook.as_mut().is_some_and(|it| it.end_try(tried, outcome, failures, now))
    });
    let mut proposed = row.clone();
    match outcome {
        _ if !counts || !row.may_write() => {}
        PostResult::Accepted => proposed.end_write_trouble(),
        PostResult::Failed(failure) => {
            let may_have_run = failure.kind != FailureKind::TurnedAway;
            // A handler that is held is warned of once. Its rows are flagged when they are late.
            if may_have_run || failure.hold.is_none() {
                proposed.review = Some(Review::WriteFailed);
            }
            let was_the_last =
                may_have_run && row.webhook().is_some_and(|it| it.tries >= max_tries);
            let why = format!("the handler has not accepted the webhook: {}", failure.why);
            proposed.polling.last_error = Some(match was_the_last {
                true => ErrorCode::WriteHeld.saying(why + "; only `resend` sends it again"),
                false => ErrorCode::WriteRefused.saying(why),
            });
        }
    }
    proposed
}
