//! Many updates in a few round trips, for rows that are just as we last read them. Any other row,
//! and any that fails, is left to `sync`, which can say why.

use serde::Serialize;
use serde_json::{Map, Value};
use sqlx::{PgConnection, types::Json};

use super::update::{mark_written, wrote};
use crate::{
    domain::{
        answer::Evidence,
        source_row::{Fingerprint, SourceState},
        transaction::Transaction,
        view::EventView,
    },
    source::{statements::OurColumns, table::Table, zone::in_zone},
    store::Change,
};

/// Each row is a subtransaction, and every other session pays for a transaction that has more.
pub const WRITES_AT_ONCE: usize = 64;

#[derive(Serialize)]
struct Job<'a> {
    update: &'a str,
    then: Option<&'a str>,
    rows: Vec<Item<'a>>,
}

#[derive(Serialize)]
struct Item<'a> {
    key: &'a str,
    fingerprint: Option<&'a Fingerprint>,
    ours: Option<Map<String, Value>>,
    /// These two are for a `then` that is told of its event.
    data: Option<EventView<'a>>,
    evidence: Option<Evidence>,
}

impl Table {
    /// Whether going from `before` to `after` is an update with nothing to weigh, provided that
    /// their row has not changed.
    pub fn is_plain_write(&self, before: &Transaction, after: &Transaction) -> bool {
        let is_untouched = before.source_row.as_ref().is_some_and(|theirs| {
            (theirs.source == self.name && theirs.state == SourceState::Open)
                && (theirs.word.is_none() && theirs.fingerprint.is_some())
        });
        is_untouched
            && !self.dry_run
            && self.layout().against_batches.is_none()
            && !before.status.is_final()
            && (before.review, after.review) == (None, None)
            && after.owes_write()
            && self.layout().writes.get(&after.status).is_some_and(Result::is_ok)
    }

    /// `changes` are plain writes of one status, on rows of ours that are locked. Those that it
    /// returns have been made, and must be saved in the same transaction.
    pub async fn write_many(
        &self,
        conn: &mut PgConnection,
        changes: Vec<Change>,
    ) -> sqlx::Result<Vec<Change>> {
        let layout = self.layout();
        let status = changes.first().map(|change| change.row.status);
        let Some(Ok(update)) = status.and_then(|status| layout.writes.get(&status)) else {
            return Ok(Vec::new());
        };
        let actors = Vec::from_iter(
            changes.iter().map(|it| it.event.as_ref().map(|event| event.actor.to_string())),
        );
        let rows = changes.iter().zip(&actors).map(|(Change { row, event }, actor)| {
            let (theirs, told) =
                (row.source_row.as_ref(), event.as_ref().filter(|_| update.tells()));
            Item {
                key: theirs.map_or("", |theirs| &theirs.key),
                fingerprint: theirs.and_then(|theirs| theirs.fingerprint.as_ref()),
                ours: (!update.columns.is_empty()).then(|| OurColumns::of(row).only(&update.reads)),
                data: told.zip(actor.as_ref()).map(|(event, actor)| EventView {
                    transaction: row.view(),
                    event_id: None,
                    previous_status: event.from,
                    actor,
                }),
                evidence: told.map(|event| Evidence {
                    source: Some(wrote(&update.word)),
                    ..event.evidence.clone()
                }),
            }
        });
        let job = Job {
            update: &update.if_unchanged,
            then: update.then.as_deref(),
            rows: rows.collect(),
        };
        let words: Vec<Option<String>> = in_zone(conn, &self.settings, async |conn| {
            let give =
                sqlx::query("select from set_config('reconciler.job', $1::json::text, true)");
            give.bind(Json(&job)).execute(&mut *conn).await?;
            sqlx::raw_sql(include_str!("../sql/write_many.sql")).execute(&mut *conn).await?;
            // Asked last: once it is written to, the table cannot be altered until we commit.
            if !layout.shape.holds(conn).await? {
                return Err(sqlx::Error::InvalidArgument(
                    "their table has just been altered".into(),
                ));
            }
            sqlx::query_scalar("select current_setting('reconciler.job')::text[]")
                .fetch_one(conn)
                .await
        })
        .await?;

        let written =
            changes.into_iter().zip(words).filter_map(|(Change { mut row, event }, word)| {
                let word = word?;
                let mut event = event.filter(|_| !update.tells());
                event.iter_mut().for_each(|event| event.evidence.source = Some(wrote(&word)));
                mark_written(&mut row, word);
                Some(Change { row, event })
            });
        Ok(written.collect())
    }
}
