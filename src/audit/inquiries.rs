//! Asks about single transactions, and keeps the answers with the list's entries.

use std::{collections::HashSet, time::Duration};

use tokio::time::{Instant, sleep};

use super::{
    asking::{Miss, Question},
    rules::{Line, OrderRecord},
    running::Running,
    store::readings,
};
use crate::{
    model::{
        answer::{Answer, Record},
        channel::AccountChannel,
        entry::{Entry, EntryId},
        problem::ErrorCode,
        schedule::MIN_POLL_INTERVAL,
        text::Text,
        transaction::{Polling, Terms},
    },
    singapay::{AfterFault, Fault, Request, RouteSearch, read_answer},
};

/// In `audit_asks`, it stands for all of a channel's inquiries. No reference has a space around it.
const THE_CHANNEL: &str = " ";
/// A channel is left alone once its failures have taken this long, or this many are in a row.
const LONGEST_FAILING: Duration = Duration::from_secs(8);
const MOST_IN_A_ROW: u32 = 3;

/// One channel's inquiries, which must not keep a run from the other channels.
pub struct Inquirer<'a> {
    run: &'a Running<'a>,
    channel: &'a AccountChannel,
    /// In an earlier run.
    has_failed: Option<bool>,
    /// Of those that have not failed before, and of those that have.
    failures: [Failures; 2],
    /// The first that went unanswered.
    pub miss: Option<Miss>,
    unanswered: HashSet<String>,
}

#[derive(Default)]
struct Failures {
    took: Duration,
    in_a_row: u32,
}

impl<'a> Inquirer<'a> {
    pub fn new(run: &'a Running<'a>, channel: &'a AccountChannel) -> Self {
        let (failures, unanswered) = Default::default();
        Self { run, channel, has_failed: None, failures, miss: None, unanswered }
    }

    /// Returns whether it has learned anything.
    pub async fn ask(&mut self, line: &Line, failed_before: bool) -> sqlx::Result<bool> {
        let (Self { run, channel, .. }, reference) = (&*self, line.reference());
        let (run, channel, db) = (*run, *channel, &run.auditor.db);
        let failures = &mut self.failures[usize::from(failed_before)];
        if run.asker.has_ended() {
            self.miss.get_or_insert(Miss::CutShort);
        }
        if run.asker.has_ended()
            || failures.took >= LONGEST_FAILING
            || failures.in_a_row >= MOST_IN_A_ROW
            || self.unanswered.contains(reference)
        {
            return Ok(false);
        }
        let has_failed = match self.has_failed {
            Some(known) => known,
            None => {
                let asks = db
                    .run(async |conn| readings::asks(conn, channel, &[THE_CHANNEL.into()]).await)
                    .await?;
                *self.has_failed.insert(asks.values().any(|ask| ask.failed))
            }
        };
        let began = Instant::now();
        let miss = run
            .inquire(channel, reference, line.order.as_ref(), failed_before || has_failed)
            .await?;
        match &miss {
            Some(Miss::Fault(Fault::Rejected(_)) | Miss::Unaskable(_)) => {}
            Some(_) => {
                *failures = Failures {
                    took: failures.took + began.elapsed(),
                    in_a_row: failures.in_a_row + 1,
                }
            }
            None => failures.in_a_row = 0,
        }
        let Some(miss) = miss else { return Ok(true) };
        self.miss.get_or_insert(miss);
        self.unanswered.insert(reference.into());
        Ok(false)
    }

    /// Returns the first miss.
    pub async fn finish(self) -> sqlx::Result<Option<Miss>> {
        let failed = matches!(self.miss, Some(Miss::Fault(_)));
        if self.has_failed == Some(!failed) {
            let note = async |conn: &mut _| {
                readings::note_ask(conn, self.channel, THE_CHANNEL, failed).await
            };
            self.run.auditor.db.run(note).await?;
        }
        Ok(self.miss)
    }
}

impl Running<'_> {
    /// Returns why there was no answer, if there was none.
    pub(super) async fn inquire(
        &self,
        channel: &AccountChannel,
        reference: &str,
        order: Option<&OrderRecord>,
        has_failed: bool,
    ) -> sqlx::Result<Option<Miss>> {
        let terms = &Terms {
            kind: channel.kind,
            reference: reference.into(),
            amount: None,
            account: None,
            merchant_reference: None,
            expires_at: None,
            options: order.and_then(|order| order.options.clone()),
        };
        self.tell(format!("asking about {} {}", terms.kind, Text::new(&terms.reference)));
        let (entry, miss) = match self.by_any_route(channel, terms, has_failed).await? {
            Ok(record) => (record.map(|record| as_entry(terms, record)), None),
            Err(miss @ Miss::Fault(_)) => (None, Some(miss)),
            Err(miss) => return Ok(Some(miss)),
        };
        let store = self.auditor.db.atomically(async |conn| {
            self.store(conn, channel, entry.as_slice(), self.turn.began_at).await?;
            readings::note_ask(conn, channel, &terms.reference, miss.is_some()).await
        });
        store.await.map(|()| miss)
    }

    /// `None` if Singapay has no such transaction.
    async fn by_any_route(
        &self,
        channel: &AccountChannel,
        terms: &Terms,
        has_failed: bool,
    ) -> sqlx::Result<Result<Option<Record>, Miss>> {
        let mut search = RouteSearch::new(terms.kind, self.va_route.get(), &Polling::default());
        loop {
            let request = match Request::inquiry(terms, &channel.account, search.route()) {
                Ok(request) => request,
                Err(why) if why.code == ErrorCode::NoAccount || terms.options.is_some() => {
                    return Ok(Err(Miss::Unaskable(why)));
                }
                // Singapay can have nothing under such a reference.
                Err(_) => return Ok(Ok(None)),
            };
            let read = |reply: &_| match read_answer(reply, terms)? {
                Answer::Record(record) => Ok(record),
                _ => Err(Fault::Unexpected(Text::new("it is about another transaction"))),
            };
            let is_an_answer = |fault: &Fault| !matches!(search.after(fault), AfterFault::Failed);
            let question = Question {
                channel,
                reference: Some(&terms.reference),
                request: &request,
                has_failed,
            };
            match self.asker.ask(question, read, is_an_answer).await? {
                Ok(record) => {
                    self.va_route.set(search.proven().or(self.va_route.get()));
                    return Ok(Ok(Some(record)));
                }
                Err(Miss::Fault(fault)) => match search.after(&fault) {
                    AfterFault::TryOther(next) => search = next,
                    AfterFault::NotFound => return Ok(Ok(None)),
                    AfterFault::Failed => return Ok(Err(Miss::Fault(fault))),
                },
                Err(miss) => return Ok(Err(miss)),
            }
            sleep(MIN_POLL_INTERVAL).await;
        }
    }
}

fn as_entry(terms: &Terms, record: Record) -> Entry {
    let id = record.report.singapay_id.clone().unwrap_or_else(|| Text::new(&terms.reference));
    Entry {
        id: EntryId(id.to_string()),
        reference: terms.number(),
        merchant_reference: None,
        listed_at: None,
        made_at: record.made_at,
        open_until: None,
        record,
    }
}
