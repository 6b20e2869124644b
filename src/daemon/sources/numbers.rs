//! Brings every row that the merchant has on a number into view, whatever its word and whether or
//! not discovery has got to it.

use std::collections::{BTreeMap, BTreeSet};

use super::write_back;
use crate::{
    daemon::context::Context,
    domain::{invoice::Number, pause::Lane},
    source::Table,
    store::{
        links,
        untracked::{self, Untracked},
    },
};

const KEYS_AT_ONCE: usize = 500;

/// The rows on one number that may have changed since we read them: for each source, their keys.
#[derive(Default)]
pub struct StaleRows(BTreeMap<usize, BTreeSet<String>>);

/// Searches each source once for all of `numbers`.
pub async fn find_stale(
    ctx: &Context,
    lane: &Lane,
    numbers: &[Number],
) -> sqlx::Result<BTreeMap<Number, StaleRows>> {
    let mut stale = BTreeMap::<Number, StaleRows>::new();
    for (index, table) in ctx.tables.iter().enumerate().filter(|_| !numbers.is_empty()) {
        let found = ctx.db.run(async |conn| {
            let mut found = table.rows_on(conn, lane.kind, numbers).await?;
            // These may have gone, which a search cannot show.
            found.extend(untracked::pending(conn, &table.name, numbers).await?);
            Ok(found)
        });
        for (key, number) in found.await? {
            stale.entry(number).or_default().0.entry(index).or_default().insert(key);
        }
    }
    Ok(stale)
}

impl StaleRows {
    pub fn count(&self) -> usize {
        self.0.values().map(BTreeSet::len).sum()
    }

    pub async fn refresh(self, ctx: &Context, lane: &Lane, number: &Number) -> sqlx::Result<()> {
        for (index, keys) in self.0 {
            for keys in Vec::from_iter(keys).chunks(KEYS_AT_ONCE) {
                refresh(ctx, &ctx.tables[index], lane, number, keys).await?;
            }
        }
        Ok(())
    }
}

async fn refresh(
    ctx: &Context,
    table: &Table,
    lane: &Lane,
    number: &Number,
    keys: &[String],
) -> sqlx::Result<()> {
    let read = ctx.db.run(async |conn| {
        Ok((table.rows(conn, keys).await?.0, links::linked(conn, &table.name, keys).await?))
    });
    let (mut theirs, ours) = read.await?;
    for mut row in ours {
        let Some(link) = row.link.clone() else { continue };
        if link.has_missed(theirs.get(&link.key)) {
            row = write_back::follow(ctx, row.id).await?.unwrap_or(row);
        }
        if !row.is_superseded() && row.terms.number() == *number {
            theirs.remove(&link.key);
        }
    }
    theirs.retain(|_, row| row.terms.as_ref().map_or(true, |terms| terms.number() == *number));

    let gone: Vec<_> =
        keys.iter().filter(|key| !theirs.contains_key(*key)).map(String::as_str).collect();
    let rows: Vec<_> =
        theirs.iter().map(|(key, row)| Untracked::new(key, row, lane, number)).collect();
    ctx.db
        .run(async |conn| {
            untracked::save(conn, &table.name, &rows).await?;
            untracked::forget_pending(conn, &table.name, number, &gone).await
        })
        .await
}
