//! Finds new pending rows in a merchant's table, and follows the ones that change.
//!
//! Each reading compares all pending rows with ours. It keeps no high-water mark, so a row that
//! commits late or out of key order is found like any other.

use std::{collections::BTreeSet, rc::Rc, time::Duration};

use tokio::time::Instant;
use tracing::{debug, warn};

use super::{context::Context, write_back};
use crate::{
    domain::{
        link::{Print, Standing, TheirRow},
        text::Text,
        transaction::TransactionId,
    },
    observe::{Loop, repeats::log_once},
    source::{Keys, PAGE, Table, no_reference},
    store::{
        describe, is_outage,
        links::{self, Newcomer},
    },
};

const EVERY: Duration = Duration::from_secs(2);
/// How long other replicas keep away from a reading that shows no progress.
const TURN: Duration = Duration::from_secs(8);
/// How often skipped rows are read again. One that breaks an expression is an error in Postgres's
/// log each time.
const REVIEW_EVERY: Duration = Duration::from_secs(10);

pub async fn run(ctx: Rc<Context>, index: usize) {
    let table = &ctx.tables[index];
    let mut discovery = Discovery::new(&ctx, table);
    loop {
        ctx.health.beat(Loop::Discovery);
        let rest = discovery.take_turn().await.unwrap_or_else(|error| {
            match is_outage(&error) {
                true => ctx.complain("reading a source", &error),
                false => log_once!(error, "source_failed", describe(&error), source = table.name),
            }
            EVERY
        });
        if !ctx.rest(rest).await {
            return;
        }
    }
}

pub struct Discovery<'a> {
    ctx: &'a Context,
    table: &'a Table,
    /// Rows on which an expression fails. They are read apart, or every reading would fail too.
    broken: BTreeSet<String>,
    reviewed: Option<Instant>,
}

impl<'a> Discovery<'a> {
    pub fn new(ctx: &'a Context, table: &'a Table) -> Self {
        Self { ctx, table, broken: BTreeSet::new(), reviewed: None }
    }

    /// Reads the table if no other replica has just done so, and returns how long to rest.
    async fn take_turn(&mut self) -> sqlx::Result<Duration> {
        let (db, name) = (&self.ctx.db, &self.table.name);
        if !db.run(async |conn| links::take_turn(conn, name, TURN).await).await? {
            return Ok(EVERY / 2);
        }
        let searching = self.read().await?;
        // A table that is slow to search is left alone three quarters of the time.
        let rest = (searching * 3).clamp(EVERY, Duration::from_secs(60));
        db.run(async |conn| links::hold_turn(conn, name, rest).await).await?;
        Ok(rest)
    }

    /// Returns how long the slowest search took.
    pub async fn read(&mut self) -> sqlx::Result<Duration> {
        let (ctx, table, began) = (self.ctx, self.table, Instant::now());
        if self.reviewed.is_none_or(|at| at.elapsed() >= REVIEW_EVERY) {
            self.reviewed = Some(began);
            self.review_skipped().await?;
        }
        let mut slowest = Duration::ZERO;
        for walk in [Keys::Changed, Keys::Moved] {
            let mut after: Option<String> = None;
            while !ctx.stop.is_cancelled() {
                let (asked, broken) = (Instant::now(), Vec::from_iter(self.broken.iter().cloned()));
                let mut keys = ctx
                    .db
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
                ctx.db.run(async |conn| links::hold_turn(conn, &table.name, TURN).await).await?;
            }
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
        let (db, table) = (&self.ctx.db, self.table);
        let mut skipped =
            db.run(async |conn| links::skipped_keys(conn, &table.name, PAGE).await).await?;
        for key in self.broken.clone() {
            skipped.retain(|skipped| *skipped != key);
            self.look_at(&[key]).await?;
        }
        if skipped.is_empty() { Ok(()) } else { self.look_at(&skipped).await }
    }

    async fn look_at(&mut self, keys: &[String]) -> sqlx::Result<()> {
        let (ctx, table) = (self.ctx, self.table);
        let ((mut theirs, broken), ours) = ctx
            .db
            .run(async |conn| {
                Ok((table.rows(conn, keys).await?, links::linked(conn, &table.name, keys).await?))
            })
            .await?;
        self.broken.retain(|key| !keys.contains(key));
        self.broken.extend(broken);

        for row in ours {
            let Some(link) = &row.link else { continue };
            if theirs.remove(&link.key).and_then(|theirs| theirs.print) != link.print
                || link.print.is_none()
            {
                self.follow(row.id).await?;
            }
        }

        let wanted =
            |row: &TheirRow| row.standing == Standing::Pending && row.terms != Err(no_reference());
        theirs.retain(|_, row| wanted(row));
        let over: Vec<_> = keys.iter().filter(|key| !theirs.contains_key(*key)).cloned().collect();
        ctx.db.run(async |conn| links::unskip(conn, &table.name, &over).await).await?;

        let mut newcomers = Vec::new();
        for (key, row) in &theirs {
            match row {
                TheirRow { terms: Ok(terms), .. } => newcomers.push(Newcomer { key, row, terms }),
                TheirRow { terms: Err(problem), print, .. } => {
                    self.skip(key, print.as_ref(), problem).await?
                }
            }
        }
        if newcomers.is_empty() {
            return Ok(());
        }
        newcomers.sort_by_key(|new| (new.row.created_at, new.key.len(), new.key));
        let added = BTreeSet::from_iter(
            ctx.db.run(async |conn| links::add(conn, &table.name, &newcomers).await).await?,
        );
        for new in newcomers.iter().filter(|new| !added.contains(new.key)) {
            match ctx.db.run(async |conn| links::adopt(conn, &table.name, new).await).await {
                Ok(Some(id)) => self.follow(id).await?,
                // With no print it is looked at again, for the other row may yet be corrected.
                Ok(None) => {
                    self.skip(new.key, None, &Text::new("another row names the same transaction"))
                        .await?
                }
                Err(error) => ctx.tolerate("linking a row", error)?,
            }
        }
        Ok(())
    }

    async fn follow(&self, id: TransactionId) -> sqlx::Result<()> {
        self.ctx.health.beat(Loop::Discovery);
        if self.ctx.stop.is_cancelled() { Ok(()) } else { write_back::square(self.ctx, id).await }
    }

    async fn skip(&self, key: &str, print: Option<&Print>, problem: &Text) -> sqlx::Result<()> {
        let source = &self.table.name;
        self.ctx.health.beat(Loop::Discovery);
        if self
            .ctx
            .db
            .run(async |conn| links::skip(conn, source, key, print, problem).await)
            .await?
        {
            warn!(event = "row_skipped", source, key, error = problem.as_str());
        }
        Ok(())
    }
}
