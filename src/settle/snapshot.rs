//! Gathers the facts about some numbers, as they all stood at one moment, and weighs each.

use std::collections::{BTreeMap, HashMap, HashSet};

use sqlx::PgConnection;
use tokio::time::Instant;

use crate::{
    books::{
        lists, numbers,
        orders::{Orders, Watched},
        payments::{self, StoredPayment},
    },
    db::clock,
    matching::{self, Facts, ListCoverage, Outcome, Verdict},
    model::{
        Time,
        channel::AccountChannel,
        entry::{Number, PaymentId},
        span::Span,
    },
    transactions::rows,
};

/// The search of the merchant's tables that came before.
#[derive(Clone, Copy)]
pub struct Search<'a> {
    pub numbers: &'a [Number],
    pub began_at: Time,
    /// The same moment by this process's clock.
    pub began: Instant,
}

pub struct Snapshot {
    pub numbers: Vec<MatchedNumber>,
    /// The entries that a verdict rests on, or that a watched row owns.
    pub entries: HashMap<PaymentId, StoredPayment>,
    pub now: Time,
    pub orders_read_at: Instant,
}

pub struct MatchedNumber {
    pub number: Number,
    pub outcome: Outcome,
    /// Our rows that may need an answer.
    pub rows: Vec<Watched>,
    pub read: Option<ListCoverage>,
    /// When its entries were last read a second time.
    pub read_again_at: Option<Time>,
}

/// Leaves out a number that has got a payment since the search: the order that it paid may be
/// newer than the search too. Whatever stored that payment has queued the number again.
pub async fn gather_and_weigh(
    conn: &mut PgConnection,
    channel: &AccountChannel,
    orders: &Orders<'_>,
    numbers: &[Number],
    search: Search<'_>,
) -> sqlx::Result<Snapshot> {
    let now = clock::now(conn).await?;
    let progress = lists::progress(conn, channel).await?;
    let own_readings = numbers::own_readings(conn, channel, numbers).await?;
    let surveys = orders.survey(conn, numbers, search.numbers, 2).await?;

    let (mut unowned, mut payments) = (orders.unowned(conn, numbers).await?, BTreeMap::new());
    for (number, survey) in &surveys {
        let mut entries = unowned.remove(number).unwrap_or_default();
        // With none to share out, any that are paid have been found to be nobody's already.
        entries.retain(|(entry, _)| survey.to_share > 0 || !entry.was_paid());
        let searched = search.numbers.contains(number);
        let mut paid = entries.iter().filter(|(entry, _)| entry.was_paid());
        if paid.all(|(_, changed_at)| searched && *changed_at <= search.began_at) {
            payments.insert(
                number.clone(),
                Vec::from_iter(entries.into_iter().map(|(entry, _)| entry)),
            );
        }
    }

    let watched = orders.watched(conn, numbers).await?;
    let unpaid =
        || watched.iter().filter(|watched| watched.payment.is_none()).map(|watched| &watched.row);
    let with_entries: Vec<_> = payments
        .iter()
        .filter(|(_, entries)| !entries.is_empty())
        .map(|(number, _)| number)
        .collect();
    let ids = Vec::from_iter(unpaid().map(|row| row.id));
    let mut in_view = orders.in_view(conn, &ids, &with_entries).await?;
    let open = Vec::from_iter(unpaid().filter(|row| !row.status.is_final()).map(|row| row.id));
    let mut owned = orders.owned_in_windows(conn, &open).await?;
    let named: Vec<_> = (with_entries.iter().copied())
        .filter(|number| payments[*number].iter().any(|payment| payment.name.is_some()))
        .filter(|number| {
            let is_shared = surveys[*number].orders > 1;
            let mut unpaid =
                in_view.get(*number).into_iter().flatten().filter(|it| !it.is_marked_paid());
            unpaid.any(|order| is_shared || order.end().is_none())
        })
        .collect();
    let mut names =
        if named.is_empty() { BTreeMap::new() } else { orders.names(conn, &named).await? };

    let mut rows = BTreeMap::<_, Vec<_>>::new();
    watched
        .into_iter()
        .for_each(|watched| rows.entry(watched.row.terms.number()).or_default().push(watched));
    let mut weighed = Vec::new();
    for (number, payments) in payments {
        let own = own_readings.get(&number).copied().unwrap_or_default();
        let read = progress.head().map(|head| {
            let whole = own.span.into_iter().fold(head.whole, Span::joined);
            ListCoverage { whole, looked_at: head.last_round.from.max(whole.to) }
        });
        let mut orders = in_view.remove(&number).unwrap_or_default();
        // What was paid to a number that only one order ever had is that order's.
        if surveys[&number].orders < 2 {
            orders.iter_mut().for_each(|order| order.numbered_at = None);
        }
        let outcome = matching::weigh(Facts {
            kind: channel.kind,
            orders,
            payments,
            owned: owned.remove(&number).unwrap_or_default(),
            names: names.remove(&number).into_iter().flatten().collect(),
            read,
            now,
        });
        let mut rows = rows.remove(&number).unwrap_or_default();
        rows.extend(newly_in_doubt(conn, &outcome, &rows).await?);
        let read_again_at = own.again_at.max(progress.whole_at);
        weighed.push(MatchedNumber { number, outcome, rows, read, read_again_at });
    }

    let cited = weighed.iter().flat_map(|weighed| {
        let verdicts = weighed.outcome.verdicts.iter();
        let doubts = verdicts.filter_map(|(_, verdict)| verdict.doubt_about());
        doubts.chain(weighed.rows.iter().filter_map(|watched| watched.payment))
    });
    let entries = payments::by_id(conn, &Vec::from_iter(cited)).await?;
    Ok(Snapshot { numbers: weighed, entries, now, orders_read_at: search.began })
}

/// Rows that nothing was waiting on, and that a payment has now put in doubt.
async fn newly_in_doubt(
    conn: &mut PgConnection,
    outcome: &Outcome,
    watched: &[Watched],
) -> sqlx::Result<Vec<Watched>> {
    let watched: HashSet<_> = watched.iter().map(|watched| watched.row.id).collect();
    let is_new =
        |(id, verdict): &&(_, Verdict)| verdict.doubt_about().is_some() && !watched.contains(id);
    let ids: Vec<_> = outcome.verdicts.iter().filter(is_new).map(|(id, _)| *id).collect();
    let rows = if ids.is_empty() { Vec::new() } else { rows::by_id(conn, &ids).await? };
    Ok(rows.into_iter().map(|row| Watched { row, payment: None }).collect())
}
