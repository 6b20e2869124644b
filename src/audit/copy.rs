//! Keeps our copy of each source's rows up to date for a run. Only rows that have changed are read.

use std::{collections::HashSet, time::Duration};

use sqlx::PgConnection;

use super::{
    rules::{BooksState, DAY, Gap, GapReason, OrderRecord},
    running::Running,
    sample::Sample,
    store::orders,
};
use crate::{
    books::merchant_orders::{self, Copied},
    db::clock,
    model::{Time, source_link::MappedStatus, span::Span},
    source::{Scanner, Wanted},
};

const ROWS_AT_ONCE: usize = 1000;
const KEYS_AT_ONCE: usize = 10_000;

pub struct Copier<'a> {
    run: &'a Running<'a>,
    scanners: Vec<Scanner<'a>>,
    /// The names of orders whose rows have left their source's `where`.
    outside: HashSet<String>,
}

/// What a pass over a table came to.
#[derive(Default)]
struct Tally {
    /// Its rows are not in our copy yet, so none counts as changed.
    is_first_copy: bool,
    /// The references of the rows that were stored, if the caller wants them.
    references: Option<HashSet<String>>,
    /// These three are of the run's days.
    rows: usize,
    unreadable: Sample,
    /// Paid, with no reference.
    unsent: Sample,
}

impl<'a> Copier<'a> {
    /// For this long after it was made, a change to any row of a source is noticed.
    pub const WATCHED: Duration = DAY.saturating_mul(90);

    pub fn new(run: &'a Running<'a>) -> Self {
        let tables = run.auditor.tables.iter();
        let scanners = tables.map(|table| Scanner::new(table, &run.auditor.db, run.days.span()));
        Self { run, scanners: scanners.collect(), outside: HashSet::new() }
    }

    /// Copies the rows near the days, those of the last 90 days, and those of any age that we track.
    pub async fn copy(&mut self) -> sqlx::Result<Vec<Gap>> {
        let (run, db) = (self.run, &self.run.auditor.db);
        let mappings = run
            .auditor
            .tables
            .iter()
            .map(|it| format!("{} {}", it.name, it.settings.mapping_hash()));
        let mappings = Vec::from_iter(mappings);
        let known = db.run(async |conn| orders::keep_mappings(conn, &mappings).await).await?;
        let watched = Span { from: run.turn.began_at - Self::WATCHED, to: run.near().to };
        let near = Span { from: run.near().from, to: run.days.span().to + Running::NEAR };
        let earlier = near.until(Some(watched.from));
        let mut gaps = Vec::new();
        for (scanner, mapping) in self.scanners.iter_mut().zip(&mappings) {
            run.tell(format!("copying the orders of {}", scanner.table.name));
            let mut tally = Tally { is_first_copy: !known.contains(mapping), ..Tally::default() };
            let is_dated = scanner.table.settings.read.created_at.is_some();
            copy(run, scanner, Wanted::MadeIn(watched), &mut tally).await?;
            if is_dated && earlier.from < earlier.to {
                copy(run, scanner, Wanted::MadeIn(earlier), &mut tally).await?;
            }
            if is_dated {
                copy_older(run, scanner, watched.from, tally.is_first_copy).await?;
            }
            gaps.extend(tally.gaps(scanner));
        }
        db.run(async |conn| orders::note_mappings(conn, &mappings).await).await?;
        Ok(gaps)
    }

    /// Copies the rows of any age under `references`, as they are now that the lists have been read.
    /// Returns the references of those that had changed.
    pub async fn look_up(&mut self, references: &[String]) -> sqlx::Result<HashSet<String>> {
        let mut tally = Tally { references: Some(HashSet::new()), ..Tally::default() };
        for scanner in self.scanners.iter_mut().filter(|_| !references.is_empty()) {
            copy(self.run, scanner, Wanted::References(references), &mut tally).await?;
        }
        Ok(tally.references.unwrap_or_default())
    }

    /// Notes which of these sources' rows have left their `where`.
    pub async fn note_outside(&mut self, rows: &[(String, String)]) -> sqlx::Result<()> {
        let outside = self.outside_among(rows).await?;
        self.outside.extend(outside);
        Ok(())
    }

    /// An order that has left `where` is no longer one of Singapay's, as when it was paid in cash.
    /// One that was seen there marked paid stays so.
    pub fn apply_to(&self, order: &mut OrderRecord) {
        if !(self.outside.is_empty() || order.state == BooksState::Paid && order.is_copied)
            && order.key.name().is_some_and(|name| self.outside.contains(&name))
        {
            (order.state, order.merchant_status) = (BooksState::Unknown, None);
        }
    }

    /// The names of those of `rows` that were not seen to be outside `where`.
    pub async fn not_seen(&self, rows: Vec<(String, String)>) -> sqlx::Result<Vec<String>> {
        let outside = self.outside_among(&rows).await?;
        let names = rows.into_iter().map(|(source, key)| format!("{source} {key}"));
        Ok(names.filter(|name| !outside.contains(name)).collect())
    }

    async fn outside_among(&self, rows: &[(String, String)]) -> sqlx::Result<HashSet<String>> {
        let mut names = HashSet::new();
        for scanner in &self.scanners {
            let source = &scanner.table.name;
            let keys = rows.iter().filter(|(its, _)| its == source).map(|(_, key)| key.clone());
            let outside = scanner.outside(&Vec::from_iter(keys)).await?;
            names.extend(outside.into_iter().map(|key| format!("{source} {key}")));
        }
        Ok(names)
    }
}

async fn copy_older(
    run: &Running<'_>,
    scanner: &mut Scanner<'_>,
    before: Time,
    is_first_copy: bool,
) -> sqlx::Result<()> {
    let (source, mut after) = (&scanner.table.name, String::new());
    let mut tally = Tally { is_first_copy, ..Tally::default() };
    loop {
        let keys = async |conn: &mut _| {
            orders::older_keys(conn, source, before, &after, KEYS_AT_ONCE).await
        };
        let keys = run.auditor.db.run(keys).await?;
        let Some(last) = keys.last() else { return Ok(()) };
        copy(run, scanner, Wanted::Keys(&keys), &mut tally).await?;
        after = last.clone();
    }
}

async fn copy(
    run: &Running<'_>,
    scanner: &mut Scanner<'_>,
    wanted: Wanted<'_>,
    tally: &mut Tally,
) -> sqlx::Result<()> {
    let (db, table, mut after) = (&run.auditor.db, scanner.table, None);
    loop {
        let mut scanned;
        (scanned, after) = scanner.page(wanted, after.as_deref()).await?;
        tally.rows += scanned.iter().filter(|row| row.is_of_the_days).count();
        scanned.retain(|row| row.is_changed);
        for scanned in scanned.chunks(ROWS_AT_ONCE) {
            let mut keys = Vec::from_iter(scanned.iter().map(|row| row.key.clone()));
            keys.dedup();
            let read = async |conn: &mut PgConnection| {
                Ok((clock::now(conn).await?, table.rows(conn, &keys).await?))
            };
            let (read_at, (rows, _)) = db.run(read).await?;
            for found in scanned.iter().filter(|row| row.is_of_the_days) {
                match rows.get(&found.key).filter(|row| row.terms.is_err()) {
                    Some(row) if !row.is_unsent() => tally.unreadable.add(&found.key),
                    Some(row) if row.meaning == MappedStatus::Success => {
                        tally.unsent.add(&found.key)
                    }
                    _ => {}
                }
            }
            let copied = Vec::from_iter(rows.iter().filter_map(|(key, row)| Copied::new(key, row)));
            let save = async |conn: &mut _| {
                merchant_orders::save(conn, &table.settings, &copied, read_at, tally.is_first_copy)
                    .await
            };
            db.run(save).await?;
            if let Some(references) = &mut tally.references {
                references.extend(copied.iter().map(|row| row.number.as_str().to_owned()));
            }
        }
        if after.is_none() {
            return Ok(());
        }
    }
}

impl Tally {
    fn gaps(self, Scanner { table, broken, .. }: &Scanner) -> impl Iterator<Item = Gap> {
        let Self { rows, mut unreadable, unsent, .. } = self;
        let readable = rows.saturating_sub(unreadable.count());
        broken.iter().for_each(|key| unreadable.add(key));
        let detail = "it has no read.created_at, so only its rows that the daemon has tracked, that \
            Singapay lists or that have changed are checked";
        let is_undated = table.settings.read.created_at.is_none();
        // A stray row is only named, but a day that is mostly unread is not clean.
        let makes_incomplete = unreadable.count() > readable;
        let gaps = [
            is_undated.then(|| Gap::new(GapReason::SourceUndated, detail)),
            unreadable
                .gap(GapReason::RowsUnreadable, "rows that cannot be read, by key")
                .map(|gap| Gap { makes_incomplete, ..gap }),
            unsent.gap(GapReason::NoReference, "paid rows with no reference, by key"),
        ];
        gaps.into_iter().flatten().map(|gap| gap.of_source(&table.name))
    }
}
