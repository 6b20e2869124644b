//! Answers many rows from one page, for a kind that has both an inquiry and a list, while that is
//! cheaper than asking about each.

use std::{rc::Rc, time::Duration};

use crate::{
    config::Policies,
    gateway::schedule::RequestSlot,
    job::postgres::Postgres,
    model::{
        Time,
        answer::Answer,
        channel::AccountChannel,
        reading::{Goal, Reading},
        stall::Work,
        transaction::AccountId,
    },
    settle::{Checked, Committer},
    singapay::Page,
    transactions::rows,
};

/// How long the list is left alone after it failed, or saved nothing.
const LONG_REST: Duration = Duration::from_secs(5 * 60);
/// Rows that are still to be found pay for no more pages beyond this many.
const MOST_COUNTED: i64 = 2000;

pub struct Shortcut {
    pub db: Postgres,
    pub committer: Rc<Committer>,
    pub policies: Rc<Policies>,
    pub default_account: AccountId,
}

impl Shortcut {
    /// Stores what the page says. Returns the reading if it goes on, and how long the list should
    /// rest.
    pub async fn take(
        &self,
        channel: &AccountChannel,
        mut reading: Reading,
        page: Result<Page, Answer>,
        slot: RequestSlot,
    ) -> (Option<Reading>, Duration) {
        let interval = self.policies.interval(channel.kind);
        let (page, answered) = match (page, &mut reading.goal) {
            (Ok(page), Goal::Shortcut { answered, .. }) => (page, answered),
            (Err(Answer::Deferred(_)), _) => return (None, interval),
            _ => return (None, LONG_REST),
        };
        let left = match self.answer_rows(channel, reading.began_at, &page, slot.now()).await {
            Ok((here, left)) => {
                *answered += here;
                left
            }
            Err(error) => {
                self.db.complain("answering rows from a list", &error);
                return (None, interval);
            }
        };
        // Pages are paid for by the rows that they have answered, and a quarter of those still to
        // find.
        if page.more != Some(false) && left > 1 && reading.page < *answered + left / 4 {
            reading.page += 1;
            (Some(reading), Duration::ZERO)
        } else if *answered > reading.page {
            // Rows that the list lacks are asked about singly, which they can be only while it
            // rests.
            let least = if left > 0 { interval / 2 } else { Duration::ZERO };
            let taken = (slot.now() - reading.began_at).to_std().unwrap_or_default();
            (None, interval.saturating_sub(taken).max(least))
        } else {
            (None, LONG_REST)
        }
    }

    /// Of the rows that the reading is for: how many this page answers, and how many are left.
    async fn answer_rows(
        &self,
        channel: &AccountChannel,
        began_at: Time,
        page: &Page,
        at: Time,
    ) -> sqlx::Result<(u32, u32)> {
        let (default, soon) =
            (&self.default_account, began_at + self.policies.interval(channel.kind));
        let references: Vec<_> = page.entries.iter().map(|entry| &entry.reference).collect();
        let (mut checked, mut answered) = (Vec::new(), 0);
        for row in self
            .db
            .pool
            .run(async |conn| rows::by_reference(conn, channel, default, &references).await)
            .await?
        {
            let entry = page.entries.iter().find(|entry| {
                entry.reference.as_str() == row.terms.reference
                    && entry.record.report.singapay_status.is_some()
            });
            let (Some(entry), Some(due_at)) = (entry, row.polling.next_check_at) else { continue };
            // A row that is being asked about, or was since this page was requested, has newer
            // news.
            let superseded =
                row.polling.is_leased(at) || row.polling.last_checked_at >= Some(began_at);
            if !superseded && (!row.status.is_final() || due_at <= at) {
                answered += u32::from(due_at <= soon);
                checked.push(Checked {
                    matched_at: None,
                    row,
                    answer: Some(Answer::Record(entry.record.clone())),
                    at,
                });
            }
        }
        self.committer.store_all(&checked).await?;
        // The rows wait for the reading, so a page that has none of them is a step too.
        if checked.is_empty() {
            self.db.progress.stored(Work::Checks);
        }
        let (left, _) = self
            .db
            .pool
            .run(async |conn| rows::count_due_on_list(conn, channel, default, soon).await)
            .await?;
        Ok((answered, left.min(MOST_COUNTED) as u32))
    }
}
