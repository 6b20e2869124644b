//! Finds new pending rows in a merchant's table, and follows the ones that change.
//!
//! Each reading compares all pending rows with ours. It keeps no high-water mark, so a row that
//! commits late or out of key order is found like any other.

use std::{collections::BTreeSet, time::Duration};

use tokio::time::Instant;
use tracing::{debug, info, warn};

use super::intake::Intake;
use crate::{
    db::{self, clock, describe},
    job::signals::rest,
    model::{stall::Work, text::Text},
    observe::{Loop, repeats::log_once},
    source::{self, KeyPage, Keys, PAGE, WalkFrom},
    transactions::{
        skipped,
        source_links::{self, LastReading},
    },
};

const EVERY: Duration = Duration::from_secs(2);
/// How long other replicas keep away from a reading that shows no progress.
const TURN: Duration = Duration::from_secs(8);
/// How often a row that cannot be tracked is read again, in case it was mended somewhere else.
const REVIEW_EVERY: Duration = Duration::from_secs(10);
/// How long a review may keep the next reading waiting, about.
const LONGEST_REVIEW: Duration = Duration::from_millis(250);
const KEYS_AT_ONCE: usize = 500;

pub struct Discovery<'a> {
    intake: Intake<'a>,
    /// Rows on which an expression fails. They are read apart, or every reading would fail too.
    broken: BTreeSet<String>,
    /// What is left of the review under way.
    to_review: Vec<String>,
    review_began: Option<Instant>,
}

impl<'a> Discovery<'a> {
    pub fn new(intake: Intake<'a>) -> Self {
        Self { intake, broken: BTreeSet::new(), to_review: Vec::new(), review_began: None }
    }

    pub async fn run(mut self) {
        let Intake { table, db, health, stop, .. } = self.intake;
        loop {
            health.beat(Loop::Discovery);
            let span = self.take_turn().await.unwrap_or_else(|error| {
                if db::outage_in(&error).is_none() {
                    let error = match error.downcast_ref() {
                        Some(refusal) => describe(refusal),
                        None => Text::new(error.to_string()),
                    };
                    log_once!(error, "source_failed", error, source = table.name);
                    db.progress.refused("reading a source", &error);
                }
                EVERY
            });
            if !rest(stop, span).await {
                return;
            }
        }
    }

    /// Reads the table if no other replica has just done so, and returns how long to rest.
    async fn take_turn(&mut self) -> anyhow::Result<Duration> {
        self.follow_changes().await?;
        let (db, name) = (&self.intake.db.pool, &self.intake.table.name);
        if !db.run(async |conn| source_links::take_turn(conn, name, TURN).await).await? {
            return Ok(EVERY / 2);
        }
        let searching = self.read().await?;
        // A table that is slow to search is left alone three quarters of the time.
        let rest = (searching * 3).clamp(EVERY, Duration::from_secs(60));
        db.run(async |conn| source_links::hold_turn(conn, name, rest).await).await?;
        Ok(rest)
    }

    /// Every replica writes back, so each does this whether or not the turn is its own.
    async fn follow_changes(&mut self) -> anyhow::Result<()> {
        let Intake { table, db, .. } = self.intake;
        if db.pool.run(async |conn| table.is_as_it_was(conn).await).await? {
            return Ok(());
        }
        let verified = db.pool.run(async |conn| Ok(source::verify_again(conn, table).await));
        let advice = verified.await??;
        // A prepared statement keeps the enum value that a word once meant.
        db.pool.renew();
        info!(event = "source_changed", source = table.name, "its settings were checked again");
        for advice in advice {
            warn!(event = "source_advice", source = table.name, advice);
        }
        Ok(())
    }

    fn note_progress(&self) {
        self.intake.db.progress.stored(Work::Source(self.intake.table.name.clone()));
    }

    /// Returns how long the slowest search took.
    pub async fn read(&mut self) -> sqlx::Result<Duration> {
        let Intake { table, db, stop, .. } = self.intake;
        let (db, began) = (&db.pool, Instant::now());
        let opened = db.run(async |conn| {
            let last = source_links::last_reading(conn, &table.name).await?;
            Ok((last, clock::now(conn).await?, table.top_key(conn).await?))
        });
        let (last_reading, read_at, top_key) = opened.await?;
        self.intake.last_reading = last_reading;
        let mut slowest = began.elapsed();

        self.plan_review().await?;
        for walk in [Keys::Changed, Keys::Moved] {
            slowest = slowest.max(self.walk(walk).await?);
        }
        self.review().await?;

        if let Some(top_key) = top_key.filter(|_| !stop.is_cancelled()) {
            let reading = LastReading { read_at, top_key };
            db.run(async |conn| source_links::note_reading(conn, &table.name, &reading).await)
                .await?;
        }
        self.note_progress();
        debug!(
            event = "source_read",
            source = table.name,
            micros = began.elapsed().as_micros() as u64
        );
        Ok(slowest)
    }

    /// Returns how long its slowest search took.
    async fn walk(&mut self, walk: Keys) -> sqlx::Result<Duration> {
        let Intake { table, db, stop, .. } = self.intake;
        let (mut next, mut slowest) = (Some(WalkFrom::default()), Duration::ZERO);
        while let Some(from) = next.filter(|_| !stop.is_cancelled()) {
            let (asked, broken) = (Instant::now(), Vec::from_iter(self.broken.iter().cloned()));
            let page = db.pool.run(async |conn| table.keys(conn, walk, from, &broken).await);
            let keys;
            KeyPage { keys, next } = page.await?;
            slowest = slowest.max(asked.elapsed());
            for keys in keys.chunks(KEYS_AT_ONCE) {
                self.look_at(keys).await?;
            }
            if next.is_some() {
                db.pool
                    .run(async |conn| source_links::hold_turn(conn, &table.name, TURN).await)
                    .await?;
                self.note_progress();
            }
        }
        Ok(slowest)
    }

    /// A review takes in every broken row, and a sample of those skipped for another reason.
    async fn plan_review(&mut self) -> sqlx::Result<()> {
        let Intake { table, db, .. } = self.intake;
        if self.to_review.is_empty()
            && self.review_began.is_none_or(|at| at.elapsed() >= REVIEW_EVERY)
        {
            let sample = db.pool.run(async |conn| skipped::sample(conn, &table.name, PAGE).await);
            self.to_review = sample.await?;
            self.to_review.retain(|key| !self.broken.contains(key));
            self.to_review.extend(self.broken.iter().cloned());
            self.review_began = Some(Instant::now());
        }
        Ok(())
    }

    /// A long one is spread over several readings, so that new rows do not wait for it.
    async fn review(&mut self) -> sqlx::Result<()> {
        let began = Instant::now();
        while !self.to_review.is_empty() && began.elapsed() < LONGEST_REVIEW {
            let keys =
                self.to_review.split_off(self.to_review.len().saturating_sub(KEYS_AT_ONCE / 2));
            self.look_at(&keys).await?;
        }
        Ok(())
    }

    async fn look_at(&mut self, keys: &[String]) -> sqlx::Result<()> {
        let broken = self.intake.take(keys).await?;
        keys.iter().for_each(|key| _ = self.broken.remove(key));
        self.broken.extend(broken);
        Ok(())
    }
}
