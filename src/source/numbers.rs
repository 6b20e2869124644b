//! Finds every row on some VA numbers or links, whatever its word. A row on which an expression
//! fails hides no other.

use std::sync::Arc;

use sqlx::{AssertSqlSafe, PgConnection};
use tokio::time::Instant;

use super::{
    failures::{FailureWalk, unless_a_row_fails},
    table::{Table, Unsearchable},
    zone::in_zone,
};
use crate::model::{entry::Number, kind::Kind};

struct Search<'a> {
    source: &'a str,
    kind: Kind,
    numbers: &'a [Number],
}

impl Table {
    /// The keys and numbers of the rows on `numbers` that own no payment, and that may have changed
    /// since we read them. Call it outside any transaction.
    pub async fn rows_on(
        &self,
        conn: &mut PgConnection,
        kind: Kind,
        numbers: &[Number],
    ) -> sqlx::Result<Vec<(String, Number)>> {
        in_zone(conn, &self.settings, async |conn| self.search_on(conn, kind, numbers).await).await
    }

    async fn search_on(
        &self,
        conn: &mut PgConnection,
        kind: Kind,
        numbers: &[Number],
    ) -> sqlx::Result<Vec<(String, Number)>> {
        let layout = self.layout();
        if layout.no_invoices.is_some() {
            return Ok(Vec::new());
        }
        let (search, sql) = (Search { source: &self.name, kind, numbers }, &layout.sql.numbers);
        if let Some(found) = search.run(conn, &sql.changed, None).await? {
            return Ok(found);
        }

        let (mut known, began) = (layout.unsearchable.borrow().clone(), Instant::now());
        if known.rest_until.is_none_or(|until| until <= began) {
            known.keys = sql.unreadable.keys(conn, &known.keys).await?;
            known.numberless = sql.numberless.keys(conn, &known.keys).await?;
            known.rest_until = Some(Instant::now() + began.elapsed() * 10);
        }
        let mut found = search.run(conn, &sql.guarded, Some(&known)).await?;
        if found.is_none() {
            let mut walk = FailureWalk::new(&sql.all_keys, &sql.unreadable);
            while walk.next_page(conn).await? {}
            known.keys = walk.failing;
            known.numberless = sql.numberless.keys(conn, &known.keys).await?;
            found = search.run(conn, &sql.guarded, Some(&known)).await?;
        }
        layout.unsearchable.replace(known);
        found.ok_or_else(|| {
            sqlx::Error::InvalidArgument("an expression keeps failing on new rows".into())
        })
    }
}

impl Search<'_> {
    /// `None` if an expression fails on some row.
    async fn run(
        &self,
        conn: &mut PgConnection,
        sql: &Arc<str>,
        known: Option<&Unsearchable>,
    ) -> sqlx::Result<Option<Vec<(String, Number)>>> {
        // Planned each time, for a plan made while our tables were empty would not end.
        let query = sqlx::query_as(AssertSqlSafe(sql.clone())).persistent(false);
        let query = query.bind(self.source).bind(self.kind).bind(self.numbers);
        let query =
            known.into_iter().fold(query, |query, it| query.bind(&it.keys).bind(&it.numberless));
        unless_a_row_fails(query.fetch_all(conn).await)
    }
}
