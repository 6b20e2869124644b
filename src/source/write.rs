//! The guarded write-back.

use std::time::Duration;

use sqlx::{AssertSqlSafe, PgConnection};

use super::{
    failures::in_savepoint,
    table::{Table, WriteBack},
};
use crate::{
    config::OurColumn,
    domain::{
        Time,
        attempts::{self, Hold},
        follow::follow,
        problem::ErrorCode,
        schedule::{FLOOR, backoff},
        source_row::{SourceRow, SourceState},
        status::Review,
        text::Text,
        their_row::TheirRow,
        transaction::Transaction,
    },
    store::{describe, source_rows},
};

const LONGEST_RETRY: Duration = Duration::from_secs(5 * 60);

pub struct Synced {
    pub row: Transaction,
    /// What happened in their table, for the event.
    pub note: Option<Text>,
    /// In a dry run: the write that would have been made.
    pub would_write: Option<String>,
}

impl Synced {
    /// The write stays owed.
    pub fn refused(mut row: Transaction, review: Review, why: Text, now: Time) -> Self {
        if row.may_write()
            && let Some(source_row) = &mut row.source_row
        {
            source_row.write_due_at = Some(now + backoff(source_row.write_attempts, LONGEST_RETRY));
            source_row.write_attempts += 1;
            row.review = Some(review);
            row.polling.last_error = Some(ErrorCode::WriteRefused.saying(&why));
        }
        Self { row, note: Some(why), would_write: None }
    }

    /// The statements were built for the table as it was, and are about to be built again.
    fn put_off(mut row: Transaction, now: Time) -> Self {
        if row.may_write()
            && let Some(source_row) = &mut row.source_row
        {
            source_row.write_due_at = Some(now + FLOOR);
        }
        Self { row, note: Some(Text::new("their table has just been altered")), would_write: None }
    }

    fn held(mut row: Transaction, hold: Hold, now: Time) -> Self {
        let why = Text::new(hold.to_string());
        match (hold, &mut row.source_row) {
            (Hold::Unasked, Some(source_row)) => source_row.write_due_at = Some(now + FLOOR),
            _ => {
                row.review = Some(Review::Conflict);
                row.polling.last_error = Some(ErrorCode::WriteHeld.saying(hold));
            }
        }
        Self { row, note: Some(why), would_write: None }
    }
}

impl Table {
    /// Brings `proposed` into line with their row as it is now, and writes their row if that is
    /// owed. Call it in the transaction that holds our row locked and goes on to save it.
    pub async fn sync(
        &self,
        conn: &mut PgConnection,
        before: &Transaction,
        proposed: Transaction,
        now: Time,
    ) -> sqlx::Result<Synced> {
        let Some(source_row) = before
            .source_row
            .as_ref()
            .filter(|source_row| source_row.state != SourceState::Detached)
        else {
            let note = Some(Text::new("their row has gone on to another transaction"));
            return Ok(Synced {
                row: follow(before, proposed, &TheirRow::gone(), now),
                note,
                would_write: None,
            });
        };
        let layout = self.layout();
        // Locked before it is read, so that it cannot be edited between the reading and the write.
        let locked = if proposed.status.is_final() && !self.dry_run {
            let lock = sqlx::query(AssertSqlSafe(layout.sql.lock.clone())).bind(&source_row.key);
            in_savepoint(conn, async |conn| lock.execute(conn).await.map(drop)).await?
        } else {
            Ok(())
        };
        let keys = [source_row.key.clone()];
        let read = in_savepoint(conn, async |conn| {
            let (mut rows, _) = self.rows(conn, &keys).await?;
            // Asked last: from the read on, the table cannot be altered until we commit.
            Ok((rows.remove(&source_row.key), layout.shape.holds(conn).await?))
        });
        let theirs = match read.await? {
            Ok((theirs, true)) => theirs.unwrap_or_else(TheirRow::gone),
            Ok((_, false)) => return Ok(Synced::put_off(proposed, now)),
            Err(error) => {
                return Ok(Synced::refused(proposed, Review::WriteFailed, describe(&error), now));
            }
        };

        let mut row = follow(before, proposed, &theirs, now);
        let note = Some(Text::new(
            theirs
                .word
                .as_ref()
                .map_or("their row is gone".into(), |word| format!("their row says {word}")),
        ));
        if !row.may_write() {
            return Ok(Synced { row, note, would_write: None });
        }
        if row.needs_earlier_attempts() {
            let earlier = source_rows::earlier_attempts(conn, source_row).await?;
            // Nothing retries a dry run's write, so it does not wait.
            let holds = |hold: &Hold| *hold == Hold::PaidEarlier || !self.dry_run;
            if let Some(hold) = attempts::hold(&earlier).filter(holds) {
                return Ok(Synced::held(row, hold, now));
            }
        }
        let write = match layout.writes.get(&row.status) {
            Some(Ok(write)) => write,
            Some(Err(why)) => {
                return Ok(Synced::refused(row, Review::WriteFailed, why.clone(), now));
            }
            None => {
                let why = format!("source {:?} has no [source.write.{}]", self.name, row.status);
                return Ok(Synced::refused(row, Review::UnmappedStatus, Text::new(why), now));
            }
        };
        if self.dry_run {
            return Ok(Synced { would_write: Some(write.describe()), row, note });
        }

        let over = source_row.word.as_deref().filter(|_| source_row.state == SourceState::Written);
        let written = match locked {
            Ok(()) => {
                in_savepoint(conn, async |conn| write.run(conn, &source_row.key, over, &row).await)
                    .await?
            }
            Err(error) => Err(error),
        };
        let word = match written {
            Ok(word) => word,
            Err(error) => {
                return Ok(Synced::refused(row, Review::WriteFailed, describe(&error), now));
            }
        };
        if row.review.take().is_some() {
            row.polling.last_error = None;
        }
        let note = Some(Text::new(format!("wrote {word}")));
        row.source_row = Some(SourceRow {
            state: SourceState::Written,
            word: Some(word),
            fingerprint: None,
            write_due_at: None,
            ..source_row.clone()
        });
        Ok(Synced { row, note, would_write: None })
    }
}

impl WriteBack {
    /// Returns their status as it now reads.
    async fn run(
        &self,
        conn: &mut PgConnection,
        key: &str,
        over: Option<&str>,
        row: &Transaction,
    ) -> sqlx::Result<String> {
        let update = sqlx::query_scalar(AssertSqlSafe(self.update.clone())).bind(key).bind(over);
        let update =
            self.columns.iter().fold(update, |update, (_, ours)| update.bind(value(row, *ours)));
        let [word] =
            <[String; 1]>::try_from(update.fetch_all(&mut *conn).await?).map_err(|rows| {
                let why = format!(
                    "the update changed {} rows, not one; look for a trigger, a policy or a key \
                     that is not unique",
                    rows.len()
                );
                sqlx::Error::InvalidArgument(why)
            })?;
        if let Some(then) = &self.then {
            // Prepared each time, for what it returns may change with any table that it names.
            let then = sqlx::query(AssertSqlSafe(then.clone())).persistent(false);
            then.bind(key).execute(&mut *conn).await?;
        }
        // A deferred constraint must object now, while that undoes this write and not our commit.
        sqlx::raw_sql("set constraints all immediate").execute(conn).await?;
        Ok(word)
    }

    /// Names the columns but not their values, which may be a bank's free text.
    fn describe(&self) -> String {
        let columns: String =
            self.columns.iter().map(|(theirs, _)| format!(", {theirs}")).collect();
        let then = if self.then.is_some() { ", and runs `then`" } else { "" };
        format!("sets {}{columns}{then}", self.assignment)
    }
}

fn value(row: &Transaction, column: OurColumn) -> Option<String> {
    fn text(value: Option<impl ToString>) -> Option<String> {
        value.map(|value| value.to_string())
    }
    let report = &row.report;
    match column {
        OurColumn::Id => text(Some(row.id.0)),
        OurColumn::Reference => text(Some(&row.terms.reference)),
        OurColumn::Status => text(Some(row.status)),
        OurColumn::SettledAt => text(row.settled_at),
        OurColumn::LastCheckedAt => text(row.polling.last_checked_at),
        OurColumn::SingapayId => text(report.singapay_id.as_ref()),
        OurColumn::SingapayStatus => text(report.singapay_status.as_ref()),
        OurColumn::ReportedAmount => text(report.reported_amount),
        OurColumn::Fee => text(report.fee),
        OurColumn::FailureCode => text(report.failure_code.as_ref()),
        OurColumn::FailureReason => text(report.failure_reason.as_ref()),
        OurColumn::FinishedAt => text(report.finished_at),
    }
}
