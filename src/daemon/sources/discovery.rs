//! Finds new pending rows in a merchant's table, and follows the ones that change.
//!
//! Each reading compares all pending rows with ours. It keeps no high-water mark, so a row that
//! commits late or out of key order is found like any other.

use std::{collections::BTreeSet, time::Duration};

use sqlx::PgConnection;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tracing::{debug, warn};

use crate::{
    daemon::{postgres::Postgres, settle::Committer, signals::rest},
    domain::{
        Time,
        source_row::{Fingerprint, WordMeaning},
        text::Text,
        their_row::TheirRow,
        transaction::TransactionId,
    },
    observe::{Health, Loop, future_dates, repeats::log_once},
    source::{Keys, PAGE, Table},
    store::{
        describe, is_outage, reports,
        source_rows::{self, LastReading, NewSourceRow},
    },
};

const EVERY: Duration = Duration::from_secs(2);
/// How long other replicas keep away from a reading that shows no progress.
const TURN: Duration = Duration::from_secs(8);
/// How often skipped rows are read again. One that breaks an expression is an error in Postgres's
/// log each time.
const REVIEW_EVERY: Duration = Duration::from_secs(10);

pub struct Discovery<'a> {
    table: &'a Table,
    db: &'a Postgres,
    committer: &'a Committer,
    health: &'a Health,
    stop: &'a CancellationToken,
    /// Rows on which an expression fails. They are read apart, or every reading would fail too.
    broken: BTreeSet<String>,
    reviewed: Option<Instant>,
    last_reading: Option<LastReading>,
}

impl<'a> Discovery<'a> {
    pub fn new(
        table: &'a Table,
        db: &'a Postgres,
        committer: &'a Committer,
        health: &'a Health,
        stop: &'a CancellationToken,
    ) -> Self {
        Self {
            table,
            db,
            committer,
            health,
            stop,
            broken: BTreeSet::new(),
            reviewed: None,
            last_reading: None,
        }
    }

    pub async fn run(mut self) {
        loop {
            self.health.beat(Loop::Discovery);
            let span = self.take_turn().await.unwrap_or_else(|error| {
                let source = &self.table.name;
                match is_outage(&error) {
                    true => self.db.complain("reading a source", &error),
                    false => log_once!(error, "source_failed", describe(&error), source),
                }
                EVERY
            });
            if !rest(self.stop, span).await {
                return;
            }
        }
    }

    /// Reads the table if no other replica has just done so, and returns how long to rest.
    async fn take_turn(&mut self) -> sqlx::Result<Duration> {
        let (db, name) = (&self.db.pool, &self.table.name);
        if !db.run(async |conn| source_rows::take_turn(conn, name, TURN).await).await? {
            return Ok(EVERY / 2);
        }
        let searching = self.read().await?;
        // A table that is slow to search is left alone three quarters of the time.
        let rest = (searching * 3).clamp(EVERY, Duration::from_secs(60));
        db.run(async |conn| source_rows::hold_turn(conn, name, rest).await).await?;
        Ok(rest)
    }

    /// Returns how long the slowest search took.
    pub async fn read(&mut self) -> sqlx::Result<Duration> {
        let (db, table, began) = (&self.db.pool, self.table, Instant::now());
        let opened = db.run(async |conn| {
            let last = source_rows::last_reading(conn, &table.name).await?;
            Ok((last, reports::now(conn).await?, table.top_key(conn).await?))
        });
        let (last_reading, read_at, top_key) = opened.await?;
        self.last_reading = last_reading;
        let mut slowest = began.elapsed();
        if self.reviewed.is_none_or(|at| at.elapsed() >= REVIEW_EVERY) {
            self.reviewed = Some(began);
            self.review_skipped().await?;
        }
        for walk in [Keys::Changed, Keys::Moved] {
            let mut after: Option<String> = None;
            while !self.stop.is_cancelled() {
                let (asked, broken) = (Instant::now(), Vec::from_iter(self.broken.iter().cloned()));
                let mut keys = db
                    .run(async |conn| table.keys(conn, walk, after.as_deref(), &broken).await)
                    .await?;
                slowest = slowest.max(asked.elapsed());
                for keys in keys.chunks(PAGE / 4) {
                    self.look_at(keys).await?;
                }
                if keys.len() < PAGE {
                    break;
                }
                after = keys.pop();
                db.run(async |conn| source_rows::hold_turn(conn, &table.name, TURN).await).await?;
            }
        }
        if let Some(top_key) = top_key.filter(|_| !self.stop.is_cancelled()) {
            let reading = LastReading { read_at, top_key };
            db.run(async |conn| source_rows::note_reading(conn, &table.name, &reading).await)
                .await?;
        }
        debug!(
            event = "source_read",
            source = table.name,
            micros = began.elapsed().as_micros() as u64
        );
        Ok(slowest)
    }

    /// Tries the broken rows again, and forgets skipped rows that are no longer pending.
    async fn review_skipped(&mut self) -> sqlx::Result<()> {
        let (db, table) = (&self.db.pool, self.table);
        let mut skipped =
            db.run(async |conn| source_rows::skipped_keys(conn, &table.name, PAGE).await).await?;
        for key in self.broken.clone() {
            skipped.retain(|skipped| *skipped != key);
            self.look_at(&[key]).await?;
        }
        if skipped.is_empty() { Ok(()) } else { self.look_at(&skipped).await }
    }

    async fn look_at(&mut self, keys: &[String]) -> sqlx::Result<()> {
        let (db, table) = (&self.db.pool, self.table);
        let ((mut theirs, broken), ours) = db
            .run(async |conn| {
                Ok((
                    table.rows(conn, keys).await?,
                    source_rows::by_key(conn, &table.name, keys).await?,
                ))
            })
            .await?;
        self.broken.retain(|key| !keys.contains(key));
        self.broken.extend(broken);

        for row in ours {
            let Some(source_row) = &row.source_row else { continue };
            // A row that has gone on to another attempt is a newcomer again.
            if !source_row.has_missed(theirs.get(&source_row.key)) || self.follow(row.id).await? {
                theirs.remove(&source_row.key);
            }
        }

        let wanted = |row: &TheirRow| row.standing == WordMeaning::Pending && !row.is_unsent();
        theirs.retain(|_, row| wanted(row));
        let over: Vec<_> = keys.iter().filter(|key| !theirs.contains_key(*key)).cloned().collect();
        db.run(async |conn| source_rows::unskip(conn, &table.name, &over).await).await?;

        let mut newcomers = Vec::new();
        for (key, row) in &theirs {
            match row {
                TheirRow { terms: Ok(terms), .. } => newcomers.push(NewSourceRow {
                    key,
                    row,
                    terms,
                    order_is_older: false,
                    is_twin: false,
                }),
                TheirRow { terms: Err(problem), fingerprint, .. } => {
                    self.skip(key, fingerprint.as_ref(), &problem.text).await?
                }
            }
        }
        if newcomers.is_empty() { Ok(()) } else { self.add(newcomers).await }
    }

    async fn add(&self, mut newcomers: Vec<NewSourceRow<'_>>) -> sqlx::Result<()> {
        let (db, table) = (&self.db.pool, self.table);
        newcomers.sort_by_key(|new| (new.row.created_at, new.key.len(), new.key));
        let added = db.run(async |conn| {
            self.find_older_orders(conn, &mut newcomers).await?;
            Ok((source_rows::add(conn, &table.name, &newcomers).await?, reports::now(conn).await?))
        });
        let (added, now): (_, Time) = added.await?;
        let added = BTreeSet::from_iter(added);
        for new in &newcomers {
            if added.contains(new.key) {
                future_dates::warn(new.terms, new.row.created_at.unwrap_or(now), now);
            } else if let Err(error) = self.add_beside_another(new).await {
                self.db.tolerate("linking a row", error)?;
            }
        }
        Ok(())
    }

    /// A row that was in the table at the last reading has only now been given this reference.
    /// Keys that rise tell it from an old order that has just been imported.
    async fn find_older_orders(
        &self,
        conn: &mut PgConnection,
        newcomers: &mut [NewSourceRow<'_>],
    ) -> sqlx::Result<()> {
        let Some(last) = &self.last_reading else { return Ok(()) };
        let older =
            newcomers.iter().filter(|new| new.row.created_at.is_some_and(|at| at < last.read_at));
        let older = Vec::from_iter(older.map(|new| new.key));
        let older = BTreeSet::from_iter(self.table.keys_up_to(conn, &older, &last.top_key).await?);
        newcomers.iter_mut().for_each(|new| new.order_is_older = older.contains(new.key));
        Ok(())
    }

    /// For a row that names a transaction that is tracked already.
    async fn add_beside_another(&self, new: &NewSourceRow<'_>) -> sqlx::Result<()> {
        let (db, source) = (&self.db.pool, &self.table.name);
        match db.run(async |conn| source_rows::adopt(conn, source, new).await).await? {
            Some(id) => self.follow(id).await.map(drop),
            // A permanent VA or link takes many orders.
            None if new.terms.kind.is_invoice() => {
                let twin = [NewSourceRow { is_twin: true, ..*new }];
                db.run(async |conn| source_rows::add(conn, source, &twin).await).await.map(drop)
            }
            // With no fingerprint it is looked at again, for the other row may yet be corrected.
            None => {
                self.skip(new.key, None, &Text::new("another row names the same transaction")).await
            }
        }
    }

    /// Returns whether our row still stands for theirs.
    async fn follow(&self, id: TransactionId) -> sqlx::Result<bool> {
        self.health.beat(Loop::Discovery);
        if self.stop.is_cancelled() {
            return Ok(true);
        }
        match self.committer.follow(id).await {
            Ok(ours) => Ok(ours.is_none_or(|ours| !ours.is_superseded())),
            Err(error) => self.db.tolerate("following a source's row", error).map(|()| true),
        }
    }

    async fn skip(
        &self,
        key: &str,
        fingerprint: Option<&Fingerprint>,
        problem: &Text,
    ) -> sqlx::Result<()> {
        let source = &self.table.name;
        self.health.beat(Loop::Discovery);
        if self
            .db
            .pool
            .run(async |conn| source_rows::skip(conn, source, key, fingerprint, problem).await)
            .await?
        {
            warn!(event = "row_skipped", source, key, error = problem.as_str());
        }
        Ok(())
    }
}
