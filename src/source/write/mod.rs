//! Brings one of our rows into line with the merchant's, and takes the action that its status is
//! owed: an update, a webhook, or none.

mod rivals;
mod synced;
mod update;
mod webhook;

use sqlx::{AssertSqlSafe, PgConnection};

pub use self::synced::{DryRun, Synced, Syncing, WriteContext};
use super::{failures::in_savepoint, table::Table, zone::in_zone};
use crate::{
    config::Action,
    db::describe,
    model::{
        Time,
        attempts::{self, Hold},
        follow::follow,
        mapping::MappingStatus,
        merchant_row::MerchantRow,
        source_link::{MappedStatus, SourceLink, SourceState},
        status::{Review, Status},
        text::Text,
        transaction::Transaction,
        wib,
    },
    transactions::source_links,
};

impl Table {
    /// Brings `proposed` into line with their row as it is now, and acts on what is then owed.
    pub async fn sync(
        &self,
        conn: &mut PgConnection,
        context: WriteContext<'_>,
        proposed: Transaction,
    ) -> sqlx::Result<Synced> {
        let WriteContext { before, now, .. } = context;
        match before.source_link.as_ref().filter(|it| it.state != SourceState::Detached) {
            Some(SourceLink { key, .. }) => {
                let work = async |conn: &mut _| self.sync_key(conn, key, context, proposed).await;
                let synced = in_zone(conn, &self.settings, work).await?;
                Ok(if self.dry_run { synced } else { synced.flag_if_late(before, now) })
            }
            None => Ok(Synced::noting(
                follow(before, proposed, &MerchantRow::gone(), now),
                "their row has gone on to another transaction",
            )),
        }
    }

    /// Whether an `expired` on this row rests on the mapping, and would reach the app.
    pub fn expiry_needs_proof(&self, row: &Transaction) -> bool {
        row.terms.kind.is_invoice()
            && row.resolved_at.is_none()
            && self.settings.checks_mapping()
            && matches!(self.settings.action(Status::Expired), Some(Action::Update | Action::None))
    }

    async fn sync_key(
        &self,
        conn: &mut PgConnection,
        key: &str,
        context: WriteContext<'_>,
        proposed: Transaction,
    ) -> sqlx::Result<Synced> {
        let (WriteContext { before, now, .. }, layout) = (context, self.layout());
        // Locked before it is read, so that it cannot be edited between the reading and the write.
        // A lock takes the right to update, which the other actions do without.
        let updates = context.sync == Syncing::Update && self.updates(proposed.status);
        let locked = if updates {
            let lock = sqlx::query(AssertSqlSafe(layout.sql.lock.clone())).bind(key);
            in_savepoint(conn, async |conn| lock.execute(conn).await.map(drop)).await?
        } else {
            Ok(())
        };
        let read = in_savepoint(conn, async |conn| {
            let (mut rows, _) = layout.rows(conn, &[key.to_owned()]).await?;
            // Asked last: from the read on, the table cannot be altered until we commit.
            Ok((rows.remove(key), layout.shape.holds(conn).await?))
        });
        let theirs = match read.await? {
            Ok((theirs, true)) => theirs.unwrap_or_else(MerchantRow::gone),
            Ok((_, false)) => {
                return Ok(Synced::put_off(proposed, "their table has just been altered", now));
            }
            Err(error) => {
                return Ok(Synced::refused(proposed, Review::WriteFailed, describe(&error), now));
            }
        };

        let mut row = follow(before, proposed, &theirs, now);
        note_fulfilment(&mut row, &theirs);
        if !row.may_write() {
            return Ok(match &theirs.merchant_status {
                Some(merchant_status) => {
                    Synced::noting(row, format!("their row says {merchant_status}"))
                }
                None => Synced::noting(row, "their row is gone"),
            });
        }
        let allowed_at = self.write_allowed_at(&row);
        row.source_link.iter_mut().for_each(|it| it.note_write_from(allowed_at, now));
        if let Some(hold) = self.earlier_attempts_hold(conn, &row).await? {
            return Ok(Synced::held(row, hold, now));
        }
        if row.status == Status::Expired && self.expiry_needs_proof(&row) {
            match context.mapping {
                MappingStatus::Confirmed | MappingStatus::Untested => {}
                MappingStatus::Unread if self.dry_run => {}
                MappingStatus::Contradicted(why) if self.dry_run => {
                    return Ok(Synced::dry_run(row, format!("nothing, because {why}")));
                }
                standing => return Ok(Synced::in_doubt(row, standing, now)),
            }
        }
        match (self.settings.action(row.status), layout.writes.get(&row.status)) {
            (Some(Action::None), _) if self.dry_run => {
                Ok(Synced::dry_run(row, "leaves their row alone"))
            }
            // The app may book it on the callback, which waits for this.
            (Some(Action::None), _) => {
                match rivals::find(conn, &self.settings, before, &row).await? {
                    Some(rival) => Ok(rivals::hold(row, &rival, now)),
                    None => Ok(Synced::left_alone(row)),
                }
            }
            (Some(Action::Webhook), _) => {
                webhook::resend(conn, &self.settings, context, row, allowed_at).await
            }
            (_, Some(Ok(update))) if self.dry_run => {
                update.preview(conn, key, row, Some(allowed_at).filter(|at| now < *at)).await
            }
            (_, Some(Ok(_))) if now < allowed_at => {
                row.end_write_trouble();
                let why = format!("their row is pending; the write is due at {}", wib(allowed_at));
                Ok(Synced::due_at(row, allowed_at, why))
            }
            (_, Some(Ok(_))) if !updates => {
                Ok(Synced::due_at(row, now, "the write waits its turn"))
            }
            (_, Some(Ok(update))) => {
                if let Err(error) = locked {
                    return Ok(Synced::refused(row, Review::WriteFailed, describe(&error), now));
                }
                match rivals::find(conn, &self.settings, before, &row).await? {
                    Some(rival) => Ok(rivals::hold(row, &rival, now)),
                    None => update.write(conn, key, context, row).await,
                }
            }
            (_, Some(Err(why))) => Ok(Synced::refused(row, Review::WriteFailed, why.clone(), now)),
            (_, None) => {
                let why = format!("source {:?} has no [source.write.{}]", self.name, row.status);
                Ok(Synced::refused(row, Review::UnmappedStatus, Text::new(why), now))
            }
        }
    }

    /// Singapay's own webhook goes first. An update waits for it only where one can come.
    fn write_allowed_at(&self, row: &Transaction) -> Time {
        let is_a_webhook = self.settings.action(row.status) == Some(Action::Webhook);
        let waits = is_a_webhook || row.is_confirmed() && row.resolved_at.is_none();
        let delay = self.settings.delay(row.status);
        if waits && !delay.is_zero() { row.ended_at() + delay } else { Time::UNIX_EPOCH }
    }

    async fn earlier_attempts_hold(
        &self,
        conn: &mut PgConnection,
        row: &Transaction,
    ) -> sqlx::Result<Option<Hold>> {
        let Some(source_link) = row.source_link.as_ref().filter(|_| row.needs_earlier_attempts())
        else {
            return Ok(None);
        };
        let earlier = source_links::earlier_attempts(conn, source_link).await?;
        // Nothing retries a dry run's write, so it does not wait.
        Ok(attempts::hold(&earlier).filter(|hold| *hold == Hold::PaidEarlier || !self.dry_run))
    }
}

/// When the app marks a row paid, that counts as a write of ours would. If the row is put back to
/// pending, it is not booked again.
fn note_fulfilment(row: &mut Transaction, theirs: &MerchantRow) {
    if let Some(source_link) = &mut row.source_link
        && (row.status, source_link.meaning) == (Status::Success, Some(MappedStatus::Success))
        && source_link.merchant_status.is_none()
    {
        source_link.merchant_status.clone_from(&theirs.merchant_status);
    }
}
