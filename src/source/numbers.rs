//! Finds every row on some VA numbers or links, whatever its word. A row on which an expression
//! fails hides no other.

use std::sync::Arc;

use sqlx::{AssertSqlSafe, PgConnection};
use tokio::time::Instant;

use super::{failures::unless_a_row_fails, statements::PAGE, table::Table};
use crate::domain::{invoice::Number, kind::Kind};

struct Search<'a> {
    table: &'a Table,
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
        if self.no_invoices.is_some() {
            return Ok(Vec::new());
        }
        let (search, sql) = (Search { table: self, kind, numbers }, &self.sql.numbers);
        if let Some(found) = search.run(conn, &sql.changed, None).await? {
            return Ok(found);
        }

        let (mut keys, rest_until) = {
            let known = self.unsearchable.borrow();
            (known.keys.clone(), known.rest_until)
        };
        let began = Instant::now();
        if rest_until.is_none_or(|until| until <= began) {
            keys = search.failing(conn, &keys).await?;
            self.unsearchable.borrow_mut().rest_until = Some(Instant::now() + began.elapsed() * 10);
        }
        let mut found = search.run(conn, &sql.except, Some(&keys)).await?;
        if found.is_none() {
            keys = search.all_failing(conn).await?;
            found = search.run(conn, &sql.except, Some(&keys)).await?;
        }
        self.unsearchable.borrow_mut().keys = keys;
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
        keys: Option<&[String]>,
    ) -> sqlx::Result<Option<Vec<(String, Number)>>> {
        // Planned each time, for a plan made while our tables were empty would not end.
        let query = sqlx::query_as(AssertSqlSafe(sql.clone())).persistent(false);
        let query = query.bind(&self.table.name).bind(self.kind).bind(self.numbers);
        let query = keys.into_iter().fold(query, |query, keys| query.bind(keys));
        unless_a_row_fails(query.fetch_all(conn).await)
    }

    /// Those of `keys` on which the search fails.
    async fn failing(&self, conn: &mut PgConnection, keys: &[String]) -> sqlx::Result<Vec<String>> {
        let failing = self.table.sql.numbers.unsearchable.run(conn, keys).await?;
        Ok(failing.into_iter().map(|(key, _)| key).collect())
    }

    async fn all_failing(&self, conn: &mut PgConnection) -> sqlx::Result<Vec<String>> {
        let (mut failing, mut after) = (Vec::new(), None);
        loop {
            let page = sqlx::query_scalar(AssertSqlSafe(self.table.sql.numbers.all_keys.clone()));
            let mut keys: Vec<String> =
                page.bind(after).persistent(false).fetch_all(&mut *conn).await?;
            failing.extend(self.failing(conn, &keys).await?);
            if keys.len() < PAGE {
                return Ok(failing);
            }
            after = keys.pop();
        }
    }
}
