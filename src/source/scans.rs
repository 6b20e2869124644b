//! The audit's passes over a merchant's table. A row on which an expression fails hides no other.

use std::sync::Arc;

use sqlx::{AssertSqlSafe, FromRow, postgres::PgRow};

use super::{
    failures::{FailureWalk, unless_a_row_fails},
    table::Table,
    zone::in_zone,
};
use crate::{
    db::Db,
    model::{kind::Kind, span::Span, transaction::AccountId},
};

/// Which orders a pass over a table takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Pass {
    /// Those made in its span.
    Dated,
    /// Those made in its span that share an invoice's number.
    Related,
    /// Those of any age on an invoice's number that still has none, or with any other reference.
    Missing,
    /// Those made in its span that bear the name of an entry which has no order.
    Named,
}

pub struct Scanner<'a> {
    pub table: &'a Table,
    db: &'a Db,
    run: i64,
    /// The keys of the rows that must be left out, once there have turned out to be some.
    pub broken: Vec<String>,
}

impl<'a> Scanner<'a> {
    pub fn new(table: &'a Table, db: &'a Db, run: i64) -> Self {
        Self { table, db, run, broken: Vec::new() }
    }

    /// The kinds and accounts of the rows made in `span`.
    pub async fn channels(&mut self, span: Span) -> sqlx::Result<Vec<(Kind, AccountId)>> {
        let found: Vec<(Option<String>, Option<AccountId>)> =
            self.scan(&self.table.layout().sql.scans.channels, Pass::Dated, span).await?;
        let known = found
            .into_iter()
            .filter_map(|(kind, account)| Some((kind?.parse().ok()?, account.unwrap_or_default())));
        Ok(known.collect())
    }

    pub async fn keys(&mut self, pass: Pass, span: Span) -> sqlx::Result<Vec<String>> {
        let scans = &self.table.layout().sql.scans;
        let sql = match pass {
            Pass::Dated => &scans.dated,
            Pass::Related => &scans.related,
            Pass::Missing => &scans.missing,
            Pass::Named => &scans.named,
        };
        Ok(self.scan(sql, pass, span).await?.into_iter().map(|(key,)| key).collect())
    }

    async fn scan<T>(&mut self, sql: &[Arc<str>; 2], pass: Pass, span: Span) -> sqlx::Result<Vec<T>>
    where
        T: for<'r> FromRow<'r, PgRow> + Send + Unpin,
    {
        for is_first in [true, false] {
            let Self { table, db, run, broken } = &*self;
            let is_guarded = !is_first || !broken.is_empty();
            let query = sqlx::query_as(AssertSqlSafe(sql[usize::from(is_guarded)].clone()));
            let query = query.persistent(false).bind(span.from).bind(span.to).bind(run);
            let query = query.bind(<&str>::from(pass)).bind(&table.name).bind(broken);
            let fetch = async |conn: &mut _| unless_a_row_fails(query.fetch_all(conn).await);
            match db.run(async |conn| in_zone(conn, &table.settings, fetch).await).await? {
                Some(found) => return Ok(found),
                None if is_first => self.broken = self.all_broken().await?,
                None => {}
            }
        }
        Err(sqlx::Error::InvalidArgument("an expression keeps failing on new rows".into()))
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
