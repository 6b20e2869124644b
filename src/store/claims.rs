//! Claims due work, with its slots of the fleet's budget, in one statement.

use std::time::Duration;

use sqlx::{FromRow, PgConnection, Row, postgres::PgRow};
use strum::VariantArray;

use super::{
    pauses::PauseId,
    types::{counter, interval},
    waiting::{self, ClaimFilter},
};
use crate::{
    config::Policies,
    domain::{
        Time,
        channel::AccountChannel,
        kind::Kind,
        lists::{Reader, Reading},
        priority::FRESH_FOR,
        transaction::{AccountId, Revision, Transaction, TransactionId},
    },
};

/// How slots and leases are cut.
pub struct LeaseTerms<'a> {
    pub spacing: Duration,
    /// How far ahead a slot may be reserved.
    pub lead: Duration,
    /// From a slot to the last moment at which its request could still reach Singapay.
    pub length: Duration,
    pub policies: &'a Policies,
}

/// The budget, as a claim found it.
#[derive(Clone, Copy, FromRow)]
pub struct Budget {
    pub now: Time,
    pub first_slot: Time,
    /// When not, other claims have reserved all that is near, and this one took nothing.
    pub open: bool,
}

/// Where a run of claims has got to. Going on from here, and not from the ends of the indexes,
/// keeps a claim from wading through what earlier claims left behind, which Postgres cannot clear
/// while an old snapshot is open.
#[derive(Clone, Copy, Default)]
pub struct ClaimCursor {
    pub youngest: Option<(Time, TransactionId)>,
    pub longest_due: Option<(Time, TransactionId)>,
}

pub struct WantedRows<'a> {
    pub filter: &'a ClaimFilter,
    /// The pauses that the filter takes account of.
    pub known_pauses: &'a [PauseId],
    pub fresh: usize,
    pub background: usize,
    /// All that are due fit, so they are taken as the background's are, whatever their class.
    pub any_class: bool,
}

/// Each row holds its lease, and the `not_before` that it had before the claim.
pub struct ClaimedRows {
    pub fresh: Vec<Transaction>,
    pub background: Vec<Transaction>,
}

/// A lease on one page of a list.
#[derive(Clone)]
pub struct PageLease {
    pub channel: AccountChannel,
    pub reader: Reader,
    pub reading: Option<Reading>,
    pub probe: bool,
    pub(super) lease: Revision,
}

impl LeaseTerms<'_> {
    /// Until the next request about the same thing may be sent.
    fn of(&self, kind: Kind) -> Duration {
        interval(self.length + self.policies.interval(kind))
    }
}

pub async fn rows(
    conn: &mut PgConnection,
    terms: &LeaseTerms<'_>,
    wanted: WantedRows<'_>,
    cursor: &mut ClaimCursor,
) -> sqlx::Result<(Budget, ClaimedRows)> {
    let WantedRows { filter, known_pauses, fresh, background, any_class } = wanted;
    let (young_at, young_id) = cursor.youngest.unzip();
    let (due_at, due_id) = cursor.longest_due.unzip();
    let claim = named!(
        query,
        sql!("claim"),
        filter,
        known_pauses,
        fresh = counter(fresh),
        background = counter(background),
        any_class,
        fresh_for = FRESH_FOR,
        young_at,
        young_id = young_id.unwrap_or(TransactionId(0)),
        due_at,
        due_id = due_id.unwrap_or(TransactionId(0)),
        lead = terms.lead,
        spacing = terms.spacing,
        kinds = Kind::VARIANTS,
        leases = Vec::from_iter(Kind::VARIANTS.iter().map(|kind| terms.of(*kind))),
    );
    let found = claim.fetch_all(conn).await?;
    let budget = Budget::from_row(found.first().ok_or(sqlx::Error::RowNotFound)?)?;
    let mut claimed = ClaimedRows { fresh: Vec::new(), background: Vec::new() };
    for row in &found {
        let Some(transaction) = leased(row)? else { continue };
        let place = (row.try_get("rank")?, transaction.id);
        if row.try_get("by_youth")? {
            cursor.youngest = Some(cursor.youngest.map_or(place, |so_far| so_far.min(place)));
            claimed.fresh.push(transaction);
        } else {
            cursor.longest_due = cursor.longest_due.max(Some(place));
            claimed.background.push(transaction);
        }
    }
    Ok((budget, claimed))
}

pub async fn probe(
    conn: &mut PgConnection,
    terms: &LeaseTerms<'_>,
    channel: &AccountChannel,
    default: &AccountId,
    due_by: Option<Time>,
) -> sqlx::Result<(Budget, Option<Transaction>)> {
    let AccountChannel { kind, account } = channel;
    let claim = named!(
        query,
        sql!("claim_probe"),
        kind,
        account,
        spellings = channel.spellings(default),
        due_by,
        lead = terms.lead,
        spacing = terms.spacing,
        lease = terms.of(*kind)
    );
    let row = claim.fetch_one(conn).await?;
    Ok((Budget::from_row(&row)?, leased(&row)?))
}

pub async fn page(
    conn: &mut PgConnection,
    terms: &LeaseTerms<'_>,
    channel: &AccountChannel,
    reader: Reader,
) -> sqlx::Result<(Budget, Option<PageLease>)> {
    let AccountChannel { kind, account } = channel;
    let claim = named!(
        query,
        sql!("claim_page"),
        kind,
        account,
        reader,
        lead = terms.lead,
        spacing = terms.spacing,
        lease = terms.of(*kind)
    );
    let row = claim.fetch_one(conn).await?;
    let (reading, probe) = (waiting::reading(&row), row.try_get("probe")?);
    let lease = row.try_get::<Option<_>, _>("lease")?;
    let page =
        lease.map(|lease| PageLease { channel: channel.clone(), reader, reading, probe, lease });
    Ok((Budget::from_row(&row)?, page))
}

/// A claim that took nothing returns one row, with the budget alone.
fn leased(row: &PgRow) -> sqlx::Result<Option<Transaction>> {
    if row.try_get::<Option<TransactionId>, _>("id")?.is_none() {
        return Ok(None);
    }
    let mut transaction = Transaction::from_row(row)?;
    transaction.polling.not_before = row.try_get("free_at")?;
    Ok(Some(transaction))
}
