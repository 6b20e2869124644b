//! Keeps a statement that fails on one row from costing more than that row.

use std::sync::Arc;

use sqlx::{AssertSqlSafe, Connection, PgConnection};

use super::statements::PAGE;
use crate::{
    db::{is_outage, sqlstate},
    model::text::Text,
};

/// Runs `work` so that a refusal undoes it and nothing else. The outer error is an outage.
pub async fn in_savepoint<T>(
    conn: &mut PgConnection,
    work: impl AsyncFnOnce(&mut PgConnection) -> sqlx::Result<T>,
) -> sqlx::Result<sqlx::Result<T>> {
    let mut savepoint = conn.begin().await?;
    match work(&mut savepoint).await {
        Ok(value) => savepoint.commit().await.map(|()| Ok(value)),
        // Whatever the error says of itself, a connection that can roll back is not lost.
        Err(error) => match savepoint.rollback().await {
            Ok(()) => Ok(Err(error)),
            Err(_) if is_outage(&error) => Err(error),
            Err(lost) => Err(lost),
        },
    }
}

/// The SQLSTATE classes that are no row's doing: the connection, the transaction, the statement
/// itself and its rights, the server's resources, locks and time-outs.
const NO_ROWS_DOING: [&str; 13] =
    ["08", "0A", "25", "26", "28", "3D", "3F", "40", "42", "53", "55", "57", "58"];

/// Whether an error may be some row's doing: a failed cast, a subquery with two rows, a `raise`, a
/// function that refuses its input.
pub(super) fn is_about_a_row(error: &sqlx::Error) -> bool {
    sqlstate(error).get(..2).is_some_and(|class| !NO_ROWS_DOING.contains(&class))
}

pub(super) fn unless_a_row_fails<T>(result: sqlx::Result<T>) -> sqlx::Result<Option<T>> {
    match result {
        Err(error) if is_about_a_row(&error) => Ok(None),
        result => result.map(Some),
    }
}

/// Finds the rows on which some expressions fail.
///
/// The search runs inside Postgres. There a failure costs no round trip and no line in its log, so
/// thousands of broken rows take a fraction of a second.
pub(super) struct FailureSearch(Arc<str>);

impl FailureSearch {
    pub fn new(expressions: &str, table: &str, key: &str, key_type: &str) -> Self {
        let block = include_str!("sql/find_failures.sql")
            .replace("{no_rows_doing}", &NO_ROWS_DOING.join(","))
            .replace("{key_type}", key_type)
            .replace("{rows}", &format!("{expressions} from {table} where {key}"));
        Self(block.into())
    }

    /// Those of `keys` that fail, each with Postgres's message. Call it outside any transaction.
    pub async fn run(
        &self,
        conn: &mut PgConnection,
        keys: &[String],
    ) -> sqlx::Result<Vec<(String, Text)>> {
        let mut search = conn.begin().await?;
        let given = "select from set_config('reconciler.keys', $1::text[]::text, true)";
        sqlx::query(given).bind(keys).execute(&mut *search).await?;
        sqlx::raw_sql(AssertSqlSafe(self.0.clone())).execute(&mut *search).await?;
        let found = "select * from unnest(current_setting('reconciler.keys')::text[],
            current_setting('reconciler.errors')::text[])";
        let found: Vec<(String, String)> = sqlx::query_as(found).fetch_all(&mut *search).await?;
        search.rollback().await?;
        Ok(found.into_iter().map(|(key, error)| (key, Text::without_numbers(&error))).collect())
    }

    pub async fn keys(
        &self,
        conn: &mut PgConnection,
        keys: &[String],
    ) -> sqlx::Result<Vec<String>> {
        Ok(self.run(conn, keys).await?.into_iter().map(|(key, _)| key).collect())
    }
}

/// Takes a [`FailureSearch`] through a whole table, a page of keys at a time.
pub(super) struct FailureWalk<'a> {
    all_keys: &'a Arc<str>,
    search: &'a FailureSearch,
    after: Option<String>,
    pub failing: Vec<String>,
}

impl<'a> FailureWalk<'a> {
    pub fn new(all_keys: &'a Arc<str>, search: &'a FailureSearch) -> Self {
        Self { all_keys, search, after: None, failing: Vec::new() }
    }

    /// Returns whether there may be another.
    pub async fn next_page(&mut self, conn: &mut PgConnection) -> sqlx::Result<bool> {
        let page = sqlx::query_scalar(AssertSqlSafe(self.all_keys.clone())).bind(&self.after);
        let keys: Vec<String> = page.persistent(false).fetch_all(&mut *conn).await?;
        self.failing.extend(self.search.keys(conn, &keys).await?);
        self.after = keys.last().cloned();
        Ok(keys.len() >= PAGE)
    }
}
