//! The audit's passes over a merchant's table. A row on which an expression fails hides no other.

use std::sync::Arc;

use sqlx::{AssertSqlSafe, FromRow};

use super::{
    failures::{FailureWalk, unless_a_row_fails},
    statements::SCAN_PAGE,
    table::Table,
    zone::in_zone,
};
use crate::{db::Db, model::span::Span};

/// Which rows a pass takes.
#[derive(Clone, Copy)]
pub enum Wanted<'a> {
    MadeIn(Span),
    Keys(&'a [String]),
    References(&'a [String]),
}

#[derive(FromRow)]
pub struct Scanned {
    pub key: String,
    pub is_of_the_days: bool,
    /// Our copy lacks it as it is now.
    pub is_changed: bool,
}

pub struct Scanner<'a> {
    pub table: &'a Table,
    db: &'a Db,
    days: Span,
    /// The keys of the rows that must be left out, once there have turned out to be some.
    pub broken: Vec<String>,
}

impl<'a> Scanner<'a> {
    pub fn new(table: &'a Table, db: &'a Db, days: Span) -> Self {
        Self { table, db, days, broken: Vec::new() }
    }

    /// The rows after the key `after`, and the key to go on from if there may be more.
    pub async fn page(
        &mut self,
        wanted: Wanted<'_>,
        after: Option<&str>,
    ) -> sqlx::Result<(Vec<Scanned>, Option<String>)> {
        let layout = self.table.layout();
        let (scan, span, values) = match wanted {
            Wanted::MadeIn(span) => (&layout.sql.scans.dated, span, &[][..]),
            Wanted::Keys(keys) => (&layout.sql.scans.by_key, self.days, keys),
            Wanted::References(references) => {
                (&layout.sql.scans.by_reference, self.days, references)
            }
        };
        let mut rows = self.run(&scan.plain, after, span, values).await?;
        if rows.is_none() {
            rows = self.run(&scan.guarded, after, span, values).await?;
        }
        if rows.is_none() {
            self.broken = self.all_broken().await?;
            rows = self.run(&scan.guarded, after, span, values).await?;
        }
        let rows = match rows {
            // The source has been given a key of another type.
            None if matches!(wanted, Wanted::Keys(_)) => Vec::new(),
            rows => rows.ok_or_else(|| {
                sqlx::Error::InvalidArgument("an expression keeps failing on new rows".into())
            })?,
        };
        let next = rows.get(SCAN_PAGE - 1).map(|last| last.key.clone());
        Ok((rows, next))
    }

    /// Those of `keys` whose rows are there, but no longer within the source's `where`.
    pub async fn outside(&self, keys: &[String]) -> sqlx::Result<Vec<String>> {
        let Self { table, db, .. } = self;
        if table.settings.filter.is_none() || keys.is_empty() {
            return Ok(Vec::new());
        }
        let query = sqlx::query_scalar(AssertSqlSafe(table.layout().sql.scans.outside.clone()));
        let query = query.persistent(false).bind(keys);
        let fetch = async |conn: &mut _| unless_a_row_fails(query.fetch_all(conn).await);
        Ok(db
            .run(async |conn| in_zone(conn, &table.settings, fetch).await)
            .await?
            .unwrap_or_default())
    }

    /// `None` if an expression fails on some row.
    async fn run(
        &self,
        sql: &Arc<str>,
        after: Option<&str>,
        span: Span,
        values: &[String],
    ) -> sqlx::Result<Option<Vec<Scanned>>> {
        let Self { table, db, days, broken } = self;
        let query = sqlx::query_as(AssertSqlSafe(sql.clone())).persistent(false);
        let query = query.bind(&table.name).bind(after).bind(days.from).bind(days.to).bind(broken);
        let query =
            query.bind(span.from).bind(span.to).bind(values).bind(table.settings.mapping_hash());
        let fetch = async |conn: &mut _| unless_a_row_fails(query.fetch_all(conn).await);
        db.run(async |conn| in_zone(conn, &table.settings, fetch).await).await
    }

    async fn all_broken(&self) -> sqlx::Result<Vec<String>> {
        let (Self { table, db, .. }, layout) = (self, self.table.layout());
        let mut walk = FailureWalk::new(&layout.sql.numbers.all_keys, &layout.sql.scans.unreadable);
        loop {
            let page = async |conn: &mut _| walk.next_page(conn).await;
            if !db.run(async |conn| in_zone(conn, &table.settings, page).await).await? {
                return Ok(walk.failing);
            }
        }
    }
}
