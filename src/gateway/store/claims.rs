//! Claims due work, with its slots of the fleet's budget, in one statement.

use std::{rc::Rc, time::Duration};

use sqlx::{FromRow, PgConnection, Row, postgres::PgRow};
use strum::VariantArray;

use super::{
    pauses::PauseId,
    waiting::{self, ClaimFilter},
};
use crate::{
    config::Policies,
    db::types::{count, counter, interval},
    gateway::priority::{FRESH_FOR, RowOrder},
    model::{
        Time,
        channel::AccountChannel,
        kind::Kind,
        reading::{Reader, Reading},
        schedule::MIN_POLL_INTERVAL,
        transaction::{AccountId, Revision, Transaction, TransactionId},
    },
};

/// How slots and leases are cut.
#[derive(Clone)]
pub struct LeaseTerms {
    pub spacing: Duration,
    /// How far ahead a slot may be reserved.
    pub lead: Duration,
    /// From a slot to the last moment at which its request could still reach Singapay.
    pub length: Duration,
    pub policies: Rc<Policies>,
}

/// The budget, as a claim found it.
#[derive(Clone, Copy, FromRow)]
pub struct Budget {
    pub now: Time,
    pub first_slot: Time,
    /// When not, other claims have reserved all that is near, and this one took nothing.
    pub open: bool,
}

/// Where the claims in one [`RowOrder`] have got to. Going on from here, and not from the end of an
/// index, keeps a claim from wading through what earlier claims left behind, which Postgres cannot
/// clear while an old snapshot is open.
pub type ClaimCursor = Option<(Time, TransactionId)>;

/// The arrays here are by [`RowOrder`].
pub struct WantedRows<'a> {
    pub filter: &'a ClaimFilter,
    /// The pauses that the filter takes account of.
    pub known_pauses: &'a [PauseId],
    pub counts: [usize; 3],
    pub cursors: [ClaimCursor; 3],
    /// All that are due fit, so they are taken as the background's are, whatever their class.
    pub any_class: bool,
}

pub struct ClaimedRows {
    /// Each holds its lease, and the `not_before` that it had before the claim.
    pub rows: Vec<Transaction>,
    pub counts: [usize; 3],
    pub cursors: [ClaimCursor; 3],
}

#[derive(sqlx::Encode)]
struct ClaimPart {
    most: i32,
    after_rank: Option<Time>,
    after_id: TransactionId,
}

composite!(ClaimPart, "reconciler.claim_part");

/// A lease on one page of a list.
#[derive(Clone)]
pub struct PageLease {
    pub channel: AccountChannel,
    pub reader: Reader,
    pub reading: Option<Reading>,
    pub probe: bool,
    pub lease: Revision,
}

impl LeaseTerms {
    /// Until the next request about the same thing may be sent.
    pub fn of(&self, kind: Kind) -> Duration {
        interval(self.length + self.policies.interval(kind))
    }
}

pub async fn rows(
    conn: &mut PgConnection,
    terms: &LeaseTerms,
    wanted: WantedRows<'_>,
) -> sqlx::Result<(Budget, ClaimedRows)> {
    let WantedRows { filter, known_pauses, counts, cursors, any_class } = wanted;
    let [youngest, fresh, background] = std::array::from_fn(|order| ClaimPart {
        most: counter(counts[order]),
        after_rank: cursors[order].map(|(rank, _)| rank),
        after_id: cursors[order].map_or(TransactionId(0), |(_, id)| id),
    });
    let claim = named!(
        query,
        sql!("claim"),
        filter,
        known_pauses,
        youngest,
        fresh,
        background,
        any_class,
        fresh_for = FRESH_FOR,
        lead = terms.lead,
        spacing = terms.spacing,
        kinds = Kind::VARIANTS,
        leases = Vec::from_iter(Kind::VARIANTS.iter().map(|kind| terms.of(*kind))),
    );
    let found = claim.fetch_all(conn).await?;
    let budget = Budget::from_row(found.first().ok_or(sqlx::Error::RowNotFound)?)?;
    let mut claimed = ClaimedRows { rows: Vec::new(), counts: [0; 3], cursors };
    for row in &found {
        let Some(transaction) = leased(row)? else { continue };
        let (order, place) =
            (count(row, "row_order")? as usize, (row.try_get("rank")?, transaction.id));
        let furthest =
            if RowOrder::VARIANTS[order] == RowOrder::YoungestFresh { Ord::min } else { Ord::max };
        claimed.cursors[order] =
            Some(claimed.cursors[order].map_or(place, |it| furthest(it, place)));
        claimed.counts[order] += 1;
        claimed.rows.push(transaction);
    }
    Ok((budget, claimed))
}

pub async fn probe(
    conn: &mut PgConnection,
    terms: &LeaseTerms,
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
    terms: &LeaseTerms,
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

#[derive(FromRow)]
pub struct SpareSlot {
    #[sqlx(flatten)]
    pub budget: Budget,
    pub taken: bool,
    /// A pause covers the channel.
    pub probe: bool,
    pub rate_limited_until: Option<Time>,
}

pub struct WantedSlot<'a> {
    pub channel: &'a AccountChannel,
    pub default_account: &'a AccountId,
    /// For an inquiry.
    pub reference: Option<&'a str>,
    /// Otherwise it takes only a slot that nobody else has wanted.
    pub insists: bool,
}

pub async fn spare(
    conn: &mut PgConnection,
    terms: &LeaseTerms,
    wanted: WantedSlot<'_>,
) -> sqlx::Result<SpareSlot> {
    let WantedSlot { channel, default_account, reference, insists } = wanted;
    named!(
        query_as,
        sql!("claim_spare"),
        kind = channel.kind,
        account = &channel.account,
        default_account,
        reference,
        insists,
        lead = terms.lead,
        spacing = terms.spacing,
        floor = MIN_POLL_INTERVAL,
        lease = interval(terms.length + MIN_POLL_INTERVAL),
    )
    .fetch_one(conn)
    .await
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
