//! The rows on which a source's settings are tried. Call these outside any transaction.

use std::{cmp::Reverse, sync::Arc};

use sqlx::{AssertSqlSafe, PgConnection};

use super::{failures::is_about_a_row, table::Table, zone::in_zone};
use crate::{
    db::sqlstate,
    model::{Time, mapping::SampleRow, merchant_row::MerchantRow, span::LIST_RETENTION},
    transactions::source_links,
};

const KEYS_AT_ONCE: usize = 500;

impl Table {
    /// Some of their pending rows, newest first, whether or not our schema exists.
    pub async fn pending_rows(
        &self,
        conn: &mut PgConnection,
    ) -> sqlx::Result<Vec<(String, MerchantRow)>> {
        self.found_by(conn, std::slice::from_ref(&self.layout().sql.sample)).await
    }

    /// How many pending rows were made before `at`. `None` if some row keeps that from being told.
    pub async fn pending_before(
        &self,
        conn: &mut PgConnection,
        at: Time,
    ) -> sqlx::Result<Option<i64>> {
        let count = sqlx::query_scalar(AssertSqlSafe(self.layout().sql.pending_before.clone()));
        let count = count.bind(at.timestamp() as f64).persistent(false);
        match in_zone(conn, &self.settings, async |conn| count.fetch_one(conn).await).await {
            Err(error) if is_about_a_row(&error) || sqlstate(&error) == "57014" => Ok(None),
            count => count.map(Some),
        }
    }

    /// Their newest paid rows that can be read and looked up, newest first. One that was marked on
    /// our word says nothing of the mapping, and is left out.
    pub async fn paid_rows(
        &self,
        conn: &mut PgConnection,
        now: Time,
    ) -> sqlx::Result<Vec<SampleRow>> {
        let mut rows = self.found_by(conn, &self.layout().sql.paid).await?;
        let keys = Vec::from_iter(rows.iter().map(|(key, _)| key.as_str()));
        let ours = source_links::paid_on_our_word(conn, &self.name, &keys).await?;
        rows.retain(|(key, _)| !ours.contains(key));
        let paid = rows.into_iter().filter_map(|(key, MerchantRow { terms, created_at, .. })| {
            Some(SampleRow { key, terms: terms.ok()?, created_at })
        });
        Ok(paid.filter(|row| row.created_at.is_none_or(|at| at > now - LIST_RETENTION)).collect())
    }

    /// By the first of `searches` that neither fails on a row nor takes too long.
    async fn found_by(
        &self,
        conn: &mut PgConnection,
        searches: &[Arc<str>],
    ) -> sqlx::Result<Vec<(String, MerchantRow)>> {
        in_zone(conn, &self.settings, async |conn| {
            let (mut keys, mut rows) = (Vec::<String>::new(), Vec::new());
            for search in searches {
                let search = sqlx::query_scalar(AssertSqlSafe(search.clone())).persistent(false);
                keys = match search.fetch_all(&mut *conn).await {
                    Err(error) if is_about_a_row(&error) || sqlstate(&error) == "57014" => continue,
                    found => found?,
                };
                break;
            }
            for keys in keys.chunks(KEYS_AT_ONCE) {
                let (mut found, _) = self.layout().rows(conn, keys).await?;
                rows.extend(keys.iter().filter_map(|key| found.remove_entry(key)));
            }
            rows.sort_by_key(|(_, row)| Reverse(row.created_at));
            Ok(rows)
        })
        .await
    }
}
