//! Brings every row that the merchant has on a number into view, whatever its word and whether or
//! not discovery has got to it.

use std::{
    collections::{BTreeMap, BTreeSet},
    rc::Rc,
};

use super::commit::Committer;
use crate::{
    books::merchant_orders::{self, Copied},
    db::clock,
    job::postgres::Postgres,
    model::{channel::AccountChannel, entry::Number, transaction::Transaction},
    source::Table,
    transactions::source_links,
};

const KEYS_AT_ONCE: usize = 500;

/// The rows on one number that may have changed since we read them: for each source, their keys.
#[derive(Default)]
pub struct StaleRows(BTreeMap<usize, BTreeSet<String>>);

impl StaleRows {
    pub fn count(&self) -> usize {
        self.0.values().map(BTreeSet::len).sum()
    }
}

pub struct TheirOrders {
    pub db: Postgres,
    pub committer: Rc<Committer>,
    pub tables: Rc<[Table]>,
}

impl TheirOrders {
    /// For a write that had to wait: the app may have given its payment to another order meanwhile.
    pub async fn refresh_rivals_of(&self, row: &Transaction) -> sqlx::Result<()> {
        let source = row.source_link.as_ref().map(|source_link| &source_link.source);
        let table = self.tables.iter().find(|table| Some(&table.name) == source && !table.dry_run);
        let Some(table) = table.filter(|_| row.books_a_matched_payment()) else { return Ok(()) };
        let account = row.terms.account_or(&table.settings.default_account);
        let channel = AccountChannel { kind: row.terms.kind, account };
        for (number, stale) in self.find_stale(&channel, &[row.terms.number()]).await? {
            self.refresh(&channel, &number, stale).await?;
        }
        Ok(())
    }

    /// Searches each source once for all of `numbers`.
    pub async fn find_stale(
        &self,
        channel: &AccountChannel,
        numbers: &[Number],
    ) -> sqlx::Result<BTreeMap<Number, StaleRows>> {
        let mut stale = BTreeMap::<Number, StaleRows>::new();
        for (index, table) in self.tables.iter().enumerate().filter(|_| !numbers.is_empty()) {
            let found = self.db.pool.run(async |conn| {
                let mut found = table.rows_on(conn, channel.kind, numbers).await?;
                // These may have gone, which a search cannot show.
                found.extend(merchant_orders::pending(conn, &table.name, numbers).await?);
                Ok(found)
            });
            for (key, number) in found.await? {
                stale.entry(number).or_default().0.entry(index).or_default().insert(key);
            }
        }
        Ok(stale)
    }

    pub async fn refresh(
        &self,
        channel: &AccountChannel,
        number: &Number,
        stale: StaleRows,
    ) -> sqlx::Result<()> {
        for (index, keys) in stale.0 {
            for keys in Vec::from_iter(keys).chunks(KEYS_AT_ONCE) {
                self.refresh_keys(&self.tables[index], channel, number, keys).await?;
            }
        }
        Ok(())
    }

    async fn refresh_keys(
        &self,
        table: &Table,
        channel: &AccountChannel,
        number: &Number,
        keys: &[String],
    ) -> sqlx::Result<()> {
        let read = self.db.pool.run(async |conn| {
            Ok((
                clock::now(conn).await?,
                table.rows(conn, keys).await?.0,
                source_links::by_key(conn, &table.name, keys).await?,
            ))
        });
        let (read_at, mut theirs, ours) = read.await?;
        for mut row in ours {
            let Some(source_link) = row.source_link.clone() else { continue };
            if source_link.has_missed(theirs.get(&source_link.key)) {
                row = self.committer.follow(row.id).await?.unwrap_or(row);
            }
            if !row.is_superseded() && row.terms.number() == *number {
                theirs.remove(&source_link.key);
            }
        }
        theirs.retain(|_, row| row.terms.as_ref().map_or(true, |terms| terms.number() == *number));

        let gone: Vec<_> =
            keys.iter().filter(|key| !theirs.contains_key(*key)).map(String::as_str).collect();
        let rows = Vec::from_iter(theirs.iter().map(|(key, row)| {
            Copied::new(key, row)
                .unwrap_or_else(|| Copied::unreadable(key, row, channel, number.clone()))
        }));
        self.db
            .pool
            .run(async |conn| {
                merchant_orders::save(conn, &table.settings, &rows, read_at, false).await?;
                merchant_orders::forget_pending(conn, &table.name, number, &gone).await
            })
            .await
    }
}
