//! Which of a number's rows get an answer now, and what must be read before the others can.

use std::{collections::HashMap, time::Duration};

use super::{
    commit::{Checked, Committer},
    snapshot::{MatchedNumber, Snapshot},
};
use crate::{
    books::{numbers::ReadingNeed, orders::Watched, payments},
    db::Db,
    matching::Verdict,
    model::{
        Time,
        answer::Answer,
        channel::AccountChannel,
        entry::Entry,
        margins::SKEW,
        problem::ErrorCode,
        span::Span,
        transaction::{Transaction, TransactionId},
    },
};

/// How often an unfinished entry is read again, in case it has turned paid under an old date.
const UNFINISHED_EVERY: Duration = Duration::from_secs(5 * 60);

pub struct Answers<'a> {
    db: &'a Db,
    committer: &'a Committer,
    channel: &'a AccountChannel,
    weighed: &'a MatchedNumber,
    snapshot: &'a Snapshot,
    verdicts: HashMap<TransactionId, Verdict>,
    /// What the rechecks that are due want read a second time.
    again: Option<Span>,
}

impl<'a> Answers<'a> {
    pub fn new(
        db: &'a Db,
        committer: &'a Committer,
        channel: &'a AccountChannel,
        weighed: &'a MatchedNumber,
        snapshot: &'a Snapshot,
    ) -> Self {
        let verdicts = weighed.outcome.verdicts.iter().copied().collect();
        Self { db, committer, channel, weighed, snapshot, verdicts, again: None }
    }

    /// A row that is due gets its answer, and any other only if that changes it.
    pub async fn to(&mut self, watched: &Watched) -> sqlx::Result<Option<Checked>> {
        let (row, at) = (&watched.row, self.snapshot.now);
        let own = watched.payment.and_then(|payment| self.snapshot.entries.get(&payment));
        let answer = match (own, self.verdicts.get(&row.id)) {
            _ if self.weighed.number.as_str().is_empty() => {
                Some(Answer::Invalid(ErrorCode::BadRequest.saying("its reference is blank")))
            }
            (Some(stored), _) => stored.answer_to(row, &self.channel.account),
            (None, Some(verdict)) => {
                let as_of = self.weighed.read.map_or(at, |read| read.whole.to);
                let entries = &self.snapshot.entries;
                verdict.answer(|id| Some(entries.get(&id)?.entry.record.clone()), as_of)
            }
            (None, None) => None,
        };
        let Some(answer) = answer else { return Ok(None) };

        let looked_at = self.weighed.read.map(|read| read.looked_at);
        let due = match row.polling.next_check_at.filter(|due_at| Some(*due_at) <= looked_at) {
            Some(due_at) if row.status.is_final() => {
                self.can_recheck(row, own.map(|stored| &stored.entry), due_at).await?
                    && answer != Answer::Unread
            }
            due_at => due_at.is_some(),
        };
        let error_is_over =
            !row.status.is_final() && row.polling.last_error.is_some() && answer.error().is_none();
        let changes = || self.committer.decided(row, &answer, at).differs_from(row);
        let is_news = || own.is_none() && (error_is_over || changes());
        Ok((due || is_news()).then(|| Checked::new(row.clone(), Some(answer), at)))
    }

    /// Our copy cannot answer a recheck: what it concerns must have been read since it came due.
    async fn can_recheck(
        &mut self,
        row: &Transaction,
        own: Option<&Entry>,
        due_at: Time,
    ) -> sqlx::Result<bool> {
        let MatchedNumber { number, read, read_again_at, .. } = self.weighed;
        let start = row.created_at - SKEW;
        let again = match own {
            _ if *read_again_at >= Some(due_at) || number.as_str().is_empty() => None,
            Some(entry) => entry.listed_at.map(|at| Span { from: at, to: at }),
            // It is followed as an open order is, by the head.
            None if row.given_up_at().is_some() => None,
            None if self.channel.kind.lists_by_number() => {
                Some(Span { from: start.min(due_at), to: due_at })
            }
            None => {
                let listed = async |conn: &mut _| {
                    payments::listed_between(conn, self.channel, number, start).await
                };
                self.db.run(listed).await?
            }
        };
        self.again = again.into_iter().chain(self.again).reduce(Span::hull);
        Ok(again.is_none() && read.is_some_and(|read| due_at <= read.whole.to))
    }

    pub fn need(self) -> Option<ReadingNeed> {
        let MatchedNumber { number, outcome, rows, .. } = self.weighed;
        let open = rows.iter().filter(|watched| !watched.row.status.is_final());
        let now = self.snapshot.now;
        let again = self.again.into_iter().chain(outcome.unfinished).reduce(Span::hull);
        (!number.as_str().is_empty()).then(|| ReadingNeed {
            number: number.clone(),
            unread_from: outcome.unread_from,
            fresh_since: open.map(|watched| watched.row.began()).max(),
            again_from: again.map(|span| span.from),
            again_to: again.map(|span| span.to),
            again_at: again
                .map(|_| if self.again.is_some() { now } else { now + UNFINISHED_EVERY }),
            awaits_head: outcome.awaits_head,
        })
    }
}
