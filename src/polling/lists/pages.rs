//! Stores what came of one page of an invoice list.

use std::{rc::Rc, time::Duration};

use sqlx::PgConnection;

use crate::{
    books::{
        changed_numbers, lists,
        numbers::{self, FinishedReading},
        payments,
    },
    config::Policies,
    gateway::store::claims::PageLease,
    job::{postgres::Postgres, signals::Wakeup},
    model::{
        Time,
        answer::Answer,
        channel::AccountChannel,
        problem::ErrorCode,
        reading::{Filter, Goal, Reader, Reading, Step},
        span::{LIST_RETENTION, Span},
        stall::Work,
        transaction::AccountId,
    },
    observe::repeats::log_once,
    settle::InvoiceFailures,
    singapay::Page,
};

pub struct Pages {
    pub db: Postgres,
    pub failures: Rc<InvoiceFailures>,
    pub policies: Rc<Policies>,
    pub default_account: AccountId,
    pub matcher: Wakeup,
}

impl Pages {
    /// The entries, the reading's new place and what it has proved commit together.
    pub async fn store(&self, lease: &PageLease, reading: &Reading, page: &Page, asked_at: Time) {
        let channel = &lease.channel;
        let is_head = lease.reader == Reader::Head;
        let length = page.pages.filter(|_| is_head && reading.query().filter == Filter::Listed);
        // Matching a long history again after each of its pages would only hold the reading up.
        let read_alone = reading.query().number;
        let stored = self
            .db
            .persist("storing a page", async |conn| {
                lists::lock(conn, channel, length).await?;
                // The entries are true whoever holds the lease by now.
                let last_stored_at =
                    payments::store(conn, channel, &page.entries, asked_at, read_alone, &[])
                        .await?;
                match reading.after(&page.summary(last_stored_at)) {
                    Step::Next(next) => {
                        lists::release(conn, lease, Some(&next), Duration::ZERO).await.map(|_| None)
                    }
                    Step::Short(shortfall) => Ok(Some(shortfall)),
                    Step::Done { whole } => {
                        self.finish(conn, channel, reading, whole).await?;
                        let rest = if is_head {
                            self.policies.interval(channel.kind)
                        } else {
                            Duration::ZERO
                        };
                        lists::release(conn, lease, None, rest).await.map(|_| None)
                    }
                }
            })
            .await;
        if stored.is_some() {
            self.db.progress.stored(Work::Lists);
        }
        self.matcher.send();
        if let Some(shortfall) = stored.flatten() {
            let (kind, account) = (<&str>::from(channel.kind), channel.account.to_string());
            log_once!(warn, "scan_failed", shortfall, kind, account);
            // Asking for its last page again would not help.
            let anew = Reading::begin(reading.goal.clone(), reading.began_at);
            let answer = Answer::Failed(ErrorCode::RequestFailed.saying(shortfall));
            self.store_failure(lease, &anew, answer, asked_at).await;
        }
    }

    async fn finish(
        &self,
        conn: &mut PgConnection,
        channel: &AccountChannel,
        reading: &Reading,
        whole: Option<Span>,
    ) -> sqlx::Result<()> {
        let began_at = reading.began_at;
        let mut finished = FinishedReading { began_at, span: whole, number: None, head: false };
        match (&reading.goal, whole) {
            (Goal::Head { quiet, .. }, _) => {
                finished.head = true;
                if let Some(span) = whole {
                    lists::add_span(conn, channel, span).await?;
                    numbers::need_gaps(conn, channel).await?;
                }
                // Short of the list's end, a round does not see old entries again.
                finished.span = whole.filter(|span| span.from <= began_at - LIST_RETENTION);
                let to_the_end = finished.span.is_some();
                lists::end_round(conn, channel, began_at, to_the_end, *quiet && !to_the_end)
                    .await?;
                changed_numbers::queue_due(conn, channel, &self.default_account, began_at).await?;
            }
            (Goal::Gap { .. }, Some(span)) => lists::add_span(conn, channel, span).await?,
            (Goal::Number { number, .. }, Some(span)) => {
                finished.number = Some(number);
                numbers::add_own_span(conn, channel, number, span).await?;
                changed_numbers::queue(conn, channel, number).await?;
            }
            _ => {}
        }
        numbers::meet_needs(conn, channel, finished).await
    }

    /// The failure lands on the rows that the reading was for, and on no others.
    pub async fn store_failure(
        &self,
        lease: &PageLease,
        reading: &Reading,
        answer: Answer,
        at: Time,
    ) {
        let (channel, interval) = (&lease.channel, self.policies.interval(lease.channel.kind));
        let next = match answer {
            Answer::Deferred(_) if lease.reader == Reader::Past => Some(reading.clone()),
            _ => reading.after_failure(),
        };
        let given_up = lease.reader == Reader::Past && next.is_none();
        let failed = self.db.persist("releasing a list", async |conn| {
            lists::lock(conn, channel, None).await?;
            if let Some(number) = reading.query().number.filter(|_| reading.page > 1) {
                changed_numbers::queue(conn, channel, number).await?;
            }
            // The numbers that it was for now wait, so the reader is free for others at once.
            let rest = if given_up { Duration::ZERO } else { interval };
            match lists::release(conn, lease, next.as_ref(), rest).await? && given_up {
                true => numbers::fail_needs(conn, channel, &reading.goal).await,
                false => Ok(Vec::new()),
            }
        });
        let failed =
            failed.await.inspect(|_| self.db.progress.stored(Work::Lists)).unwrap_or_default();
        let landed = match lease.reader {
            Reader::Head => self.failures.on_due_rows(channel, reading.began_at, &answer, at).await,
            Reader::Past => self.failures.on_numbers(channel, &failed, &answer).await,
        };
        if let Err(error) = landed {
            self.db.complain("storing a list's failure", &error);
        }
    }
}
