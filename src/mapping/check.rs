//! Looks a source's newest paid invoices up in our copy of the lists.

use std::collections::{BTreeMap, BTreeSet, btree_map::Entry};

use sqlx::PgConnection;

use crate::{
    books::{lists, numbers, payments},
    db::clock,
    model::{
        channel::AccountChannel,
        kind::Kind,
        mapping::{SAMPLE, SampleResult, SampleRow},
        margins::WRONG_ZONE,
        span::Span,
        transaction::AccountId,
    },
    source::Table,
};

/// How many paid rows on lists that we follow are looked through for those that the copy can answer
/// for.
const CANDIDATES: usize = SAMPLE * 10;

pub struct MappingCheck<'a> {
    pub table: &'a Table,
    pub kind: Kind,
    /// Their lists are being read anyway, so more of them can be asked for.
    pub accounts: &'a BTreeSet<AccountId>,
    pub default: &'a AccountId,
}

#[derive(Default)]
pub struct Tried {
    pub rows: Vec<(SampleRow, SampleResult)>,
    /// Some more of a list has been asked for.
    pub wants_more: bool,
    /// The newest of those that the copy cannot answer for, to make up the sample.
    pub remote_samples: Vec<SampleRow>,
}

impl MappingCheck<'_> {
    pub async fn run(&self, conn: &mut PgConnection) -> sqlx::Result<Tried> {
        let (kind, now) = (self.kind, clock::now(conn).await?);
        let paid = self.table.paid_rows(conn, now).await?.into_iter();
        let (mut rows, mut unread, mut remote_samples) = (Vec::new(), Vec::new(), Vec::new());
        let (mut heads, mut candidates) = (BTreeMap::new(), 0);
        for row in paid.filter(|row| row.terms.kind == kind) {
            let channel = AccountChannel { kind, account: row.terms.account_or(self.default) };
            let (number, window) = (row.terms.number(), row.window());
            let head = match heads.entry(channel.account.clone()) {
                Entry::Occupied(known) => *known.get(),
                Entry::Vacant(new) => *new.insert(lists::progress(conn, &channel).await?.head()),
            };
            let Some(head) = head else {
                remote_samples.push(row);
                continue;
            };
            let own = numbers::own_readings(conn, &channel, std::slice::from_ref(&number)).await?;
            let read = own.values().filter_map(|own| own.span).fold(head.whole, Span::joined);
            // Near it too, to say how a row with the wrong time is wrong.
            let near = row.surroundings();
            let near = Span { to: near.to.min(now + WRONG_ZONE), ..near };
            let entries = payments::within(conn, &channel, &number, near).await?;
            let finding = row.by_entries(entries.iter().map(|stored| &stored.entry));
            // A row that is dated in the future was made before now all the same.
            let from = if window.from > now { near.from.min(read.to) } else { window.from };
            if finding.is_proof() {
                return Ok(Tried { rows: vec![(row, finding)], ..Tried::default() });
            } else if read.contains(from) {
                rows.push((row, finding));
            } else if from < read.from && self.accounts.contains(&channel.account) {
                unread.push((channel, number, from));
            } else {
                remote_samples.push(row);
            }
            candidates += 1;
            if rows.len() + unread.len() == SAMPLE || candidates == CANDIDATES {
                break;
            }
        }
        // One at a time, for as a rule the first is proof enough.
        for (channel, number, from) in &unread {
            if !numbers::want_read(conn, channel, number, *from).await? {
                break;
            }
        }
        remote_samples.truncate(SAMPLE - rows.len() - unread.len());
        Ok(Tried { rows, wants_more: !unread.is_empty(), remote_samples })
    }
}
