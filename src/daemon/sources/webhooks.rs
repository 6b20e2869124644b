//! Sends the webhooks that are due. Each try is stored as unanswered before it is made, in the
//! transaction that read their row as pending, so no other replica makes it and a crash is waited
//! out as a time-out is.

use std::{pin::pin, rc::Rc, sync::Arc, time::Duration};

use futures_util::{StreamExt, future::join_all, stream::FuturesUnordered};
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;
use tracing::info;

use super::handler::Handlers;
use crate::{
    daemon::{
        gateway::Keyring,
        postgres::Postgres,
        settle::{Committer, change::Syncing},
        signals::rest,
    },
    domain::{
        Time,
        description::{WebhookShape, describe},
        problem::ErrorCode,
        source_row::SourceRow,
        stall::Work,
        status::Review,
        transaction::{AccountId, Transaction, TransactionId},
        webhook::{Outcome, Webhook},
    },
    observe::{Health, Loop, Metrics, repeats::log_once},
    store::{
        clock, is_busy, is_outage,
        write_backs::{self, Owed},
    },
};

/// For each source, so that a backlog does not take all of a small app's workers.
const AT_ONCE: usize = 4;
const POLL: Duration = Duration::from_secs(1);

pub struct Webhooks {
    pub db: Postgres,
    pub committer: Rc<Committer>,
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
            if goes_on && sending.len() < AT_ONCE {
                let take = async |conn: &mut _| {
                    write_backs::take(conn, &[source], Owed::Webhooks, due_by).await
                };
                // Those on their way are driven meanwhile, for they may hold the connections.
                let mut taking = pin!(self.db.pool.run(take));
                let taken = loop {
                    tokio::select! {
                        taken = &mut taking => break taken,
                        Some(was_silent) = sending.next() => silences += usize::from(was_silent),
                    }
                };
                match taken {
                    Ok(Some(id)) => {
                        sending.push(self.try_row(id, handlers));
                        continue;
                    }
                    Ok(None) => {}
                    Err(error) => result = Err(error),
                }
            }
            match timeout(POLL, sending.next()).await {
                Ok(None) => return result,
                Ok(Some(was_silent)) => silences += usize::from(was_silent),
                Err(_) => {}
            }
        }
    }

    /// Returns whether it was sent and got no answer.
    async fn try_row(&self, id: TransactionId, handlers: Option<&Handlers>) -> bool {
        self.db.progress.took(Work::Webhooks);
        let read_at = Instant::now();
        let saved = self.committer.follow_after(id, Syncing::AndSend, |row, _| row.clone()).await;
        let saved = match saved {
            Ok(saved) => saved,
            Err(error) => {
                self.db.complain("sending a webhook", &error);
                return false;
            }
        };
        self.db.progress.stored(Work::Webhooks);
        match saved.filter(|saved| saved.must_send).zip(handlers) {
            Some((saved, handlers)) => {
                let outcome = self.send(&saved.after, handlers, read_at).await;
                matches!(outcome, Some(Outcome::Unanswered(_)))
            }
            None => false,
        }
    }

    async fn send(
        &self,
        row: &Transaction,
        handlers: &Handlers,
        read_at: Instant,
    ) -> Option<Outcome> {
        let SourceRow { source, key, webhook, .. } = row.source_row.as_ref()?;
        let (tried, shape) = (webhook.as_ref()?, describe(row.terms.kind).webhook?);
        let credential = match shape {
            WebhookShape::MoneyIn(_) => {
                self.keyring.key(&row.terms.account_or(&self.default_account))
            }
            WebhookShape::MoneyOut(_) => self.keyring.merchant_wide(),
        };
        let outcome =
            handlers.post(shape, tried.body.as_ref()?, &credential.credential(), read_at).await;

        self.metrics.webhook(&outcome);
        let (kind, reference) = (<&str>::from(row.terms.kind), row.terms.reference.as_str());
        match &outcome {
            Outcome::Accepted => info!(event = "webhook_sent", kind, reference, source, key),
            Outcome::Refused(why) | Outcome::Unanswered(why) => {
                log_once!(warn, "webhook_failed", why, kind, reference, source, key);
            }
        }
        self.record(row.id, tried, &outcome).await;
        Some(outcome)
    }

    /// An acceptance that is not stored would be sent again, so this waits out a lock or an outage.
    async fn record(&self, id: TransactionId, tried: &Webhook, outcome: &Outcome) {
        let ended = |row: &mut Transaction, now| after_try(row, tried, outcome, now);
        while let Err(error) = self.committer.follow_after(id, Syncing::Yes, ended).await {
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
fn after_try(row: &mut Transaction, tried: &Webhook, outcome: &Outcome, now: Time) -> Transaction {
    let counts = row.source_row.as_mut().is_some_and(|source_row| {
        let failures = source_row.write_attempts;
        source_row.write_attempts += 1;
        source_row.webhook.as_mut().is_some_and(|it| it.end_try(tried, outcome, failures, now))
    });
    let mut proposed = row.clone();
    match outcome {
        _ if !counts || !row.may_write() => {}
        Outcome::Accepted => proposed.end_write_trouble(),
        Outcome::Refused(why) | Outcome::Unanswered(why) => {
            proposed.review = Some(Review::WriteFailed);
            let why = format!("the handler has not accepted the webhook: {why}");
            proposed.polling.last_error = Some(ErrorCode::WriteRefused.saying(why));
        }
    }
    proposed
}
