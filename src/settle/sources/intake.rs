//! Takes in some rows of a merchant's table: follows those that we track, adds the new, and notes
//! those that cannot be tracked.

use std::collections::BTreeSet;

use sqlx::PgConnection;
use tokio_util::sync::CancellationToken;
use tracing::warn;

use crate::{
    db::clock,
    job::postgres::Postgres,
    model::{
        Time, merchant_row::MerchantRow, source_link::MappedStatus, text::Text,
        transaction::TransactionId,
    },
    observe::{Health, Loop, odd_dates},
    settle::Committer,
    source::Table,
    transactions::{
        skipped::{self, Skipped},
        source_links::{self, LastReading, NewSourceRow},
    },
};

pub struct Intake<'a> {
    pub table: &'a Table,
    pub db: &'a Postgres,
    pub committer: &'a Committer,
    pub health: &'a Health,
    pub stop: &'a CancellationToken,
    pub last_reading: Option<LastReading>,
}

impl Intake<'_> {
    /// Returns the keys of those on which an expression fails.
    pub async fn take(&self, keys: &[String]) -> sqlx::Result<Vec<String>> {
        self.health.beat(Loop::Discovery);
        let (db, table) = (&self.db.pool, self.table);
        let ((mut theirs, broken), ours) = db
            .run(async |conn| {
                Ok((
                    table.rows(conn, keys).await?,
                    source_links::by_key(conn, &table.name, keys).await?,
                ))
            })
            .await?;

        for row in ours {
            let Some(source_link) = &row.source_link else { continue };
            // A row that has gone on to another attempt is new again.
            if !source_link.has_missed(theirs.get(&source_link.key)) || self.follow(row.id).await? {
                theirs.remove(&source_link.key);
            }
        }

        let wanted = |row: &MerchantRow| row.meaning == MappedStatus::Pending && !row.is_unsent();
        theirs.retain(|_, row| wanted(row));
        let over: Vec<_> = keys.iter().filter(|key| !theirs.contains_key(*key)).cloned().collect();
        db.run(async |conn| skipped::forget(conn, &table.name, &over).await).await?;

        let (mut new_rows, mut unreadable) = (Vec::new(), Vec::new());
        for (key, row) in &theirs {
            match row {
                MerchantRow { terms: Ok(terms), .. } => new_rows.push(NewSourceRow {
                    key,
                    row,
                    terms,
                    order_is_older: false,
                    is_twin: false,
                }),
                MerchantRow { terms: Err(problem), fingerprint, .. } => unreadable.push(Skipped {
                    key,
                    fingerprint: fingerprint.as_ref(),
                    problem: &problem.text,
                }),
            }
        }
        if !new_rows.is_empty() {
            self.add(new_rows).await?;
        }
        self.skip(&unreadable).await?;
        Ok(broken)
    }

    async fn add(&self, mut new_rows: Vec<NewSourceRow<'_>>) -> sqlx::Result<()> {
        let (db, table) = (&self.db.pool, self.table);
        new_rows.sort_by_key(|new| (new.row.created_at, new.key.len(), new.key));
        let added = db.run(async |conn| {
            self.find_older_orders(conn, &mut new_rows).await?;
            Ok((source_links::add(conn, &table.name, &new_rows).await?, clock::now(conn).await?))
        });
        let (added, now): (_, Time) = added.await?;
        let added = BTreeSet::from_iter(added);
        let (added, taken): (Vec<&NewSourceRow>, Vec<_>) =
            new_rows.iter().partition(|new| added.contains(new.key));
        for new in added {
            odd_dates::warn(new.terms, new.row.created_at.unwrap_or(now), now);
        }
        if taken.is_empty() { Ok(()) } else { self.add_beside_others(&taken).await }
    }

    /// A row that was in the table at the last reading has only now been given this reference.
    /// Keys that rise tell it from an old order that has just been imported.
    async fn find_older_orders(
        &self,
        conn: &mut PgConnection,
        new_rows: &mut [NewSourceRow<'_>],
    ) -> sqlx::Result<()> {
        let Some(last) = &self.last_reading else { return Ok(()) };
        let older =
            new_rows.iter().filter(|new| new.row.created_at.is_some_and(|at| at < last.read_at));
        let older = Vec::from_iter(older.map(|new| new.key));
        let older = BTreeSet::from_iter(self.table.keys_up_to(conn, &older, &last.top_key).await?);
        new_rows.iter_mut().for_each(|new| new.order_is_older = older.contains(new.key));
        Ok(())
    }

    /// For rows that name a transaction that is tracked already.
    async fn add_beside_others(&self, rows: &[&NewSourceRow<'_>]) -> sqlx::Result<()> {
        let find = async |conn: &mut _| source_links::adoptable(conn, &self.table.name, rows).await;
        let adoptable = BTreeSet::from_iter(self.db.pool.run(find).await?);
        let problem = &Text::new("another row names the same transaction");
        let mut repeats = Vec::new();
        for new in rows {
            match self.adopt_or_add(new, adoptable.contains(&new.terms.reference)).await {
                Ok(true) => {}
                Ok(false) => repeats.push(Skipped {
                    key: new.key,
                    fingerprint: new.row.fingerprint.as_ref(),
                    problem,
                }),
                Err(error) => self.db.tolerate("adding a source's row", error)?,
            }
        }
        self.skip(&repeats).await
    }

    /// Returns whether it is tracked now.
    async fn adopt_or_add(&self, new: &NewSourceRow<'_>, adoptable: bool) -> sqlx::Result<bool> {
        let (db, source) = (&self.db.pool, &self.table.name);
        if adoptable
            && let Some(id) =
                db.run(async |conn| source_links::adopt(conn, source, new).await).await?
        {
            return self.follow(id).await.map(|_| true);
        }
        // A permanent VA or link takes many orders.
        if new.terms.kind.is_invoice() {
            let twin = [NewSourceRow { is_twin: true, ..*new }];
            db.run(async |conn| source_links::add(conn, source, &twin).await).await?;
        }
        Ok(new.terms.kind.is_invoice())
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

    async fn skip(&self, rows: &[Skipped<'_>]) -> sqlx::Result<()> {
        let source = &self.table.name;
        if rows.is_empty() {
            return Ok(());
        }
        let news = self.db.pool.run(async |conn| skipped::note(conn, source, rows).await).await?;
        let news = BTreeSet::from_iter(news);
        for Skipped { key, problem, .. } in rows.iter().filter(|row| news.contains(row.key)) {
            warn!(event = "row_skipped", source, key, error = problem.as_str());
        }
        Ok(())
    }
}
