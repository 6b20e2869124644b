//! Stores what matching has decided: owners first, then each row's answer, then what must still be
//! read.

use std::{
    collections::{HashMap, HashSet},
    rc::Rc,
};

use sqlx::PgConnection;
use tracing::warn;

use super::{
    answers::Answers,
    commit::{Checked, Committer},
    snapshot::Snapshot,
};
use crate::{
    books::{
        lists, numbers,
        payments::{self, StoredPayment},
    },
    db::{clock, sqlstate},
    job::{postgres::Postgres, signals::Wakeup},
    matching::OrderId,
    model::{
        channel::AccountChannel,
        entry::{Entry, Number, PaymentId},
        transaction::AccountId,
    },
    transactions::rows,
};

const AT_ONCE: usize = 500;

pub struct Outcomes {
    pub db: Postgres,
    pub committer: Rc<Committer>,
    pub default_account: AccountId,
    pub dispatcher: Wakeup,
}

impl Outcomes {
    /// Returns the numbers that must be matched again, because something changed or was locked.
    pub async fn store(
        &self,
        channel: &AccountChannel,
        snapshot: Snapshot,
    ) -> sqlx::Result<Vec<Number>> {
        let numbers: Vec<_> =
            snapshot.numbers.iter().map(|weighed| weighed.number.clone()).collect();
        let Some(mut unstored) = self.give_payments(channel, &snapshot, &numbers).await? else {
            return Ok(numbers);
        };

        let (mut checked, mut needs) = (Vec::new(), Vec::new());
        for weighed in &snapshot.numbers {
            let mut answers =
                Answers::new(&self.db.pool, &self.committer, channel, weighed, &snapshot);
            for watched in &weighed.rows {
                checked.extend(answers.to(watched).await?);
            }
            needs.extend(answers.need());
        }
        for checked in checked.chunks(AT_ONCE) {
            let stored = self.committer.store_all(checked).await?;
            let missed = checked.iter().zip(stored).filter(|(_, stored)| !stored);
            unstored.extend(missed.map(|(checked, _)| checked.row.terms.number()));
        }

        let outcomes = || snapshot.numbers.iter().map(|weighed| &weighed.outcome);
        let unflagged =
            Vec::from_iter(outcomes().flat_map(|outcome| &outcome.for_closed_orders).copied());
        for unflagged in unflagged.chunks(AT_ONCE) {
            let given =
                self.db.pool.run(async |conn| payments::by_id(conn, unflagged).await).await?;
            given.values().for_each(|stored| warn_of("closed_order_paid", stored));
        }
        let unmatched: HashSet<_> = outcomes().flat_map(|outcome| &outcome.unmatched).collect();
        let ownerless = outcomes()
            .flat_map(|outcome| outcome.unmatched.iter().chain(&outcome.before_any_order));
        for ownerless in Vec::from_iter(ownerless.copied()).chunks(AT_ONCE) {
            let new = self
                .in_turn(channel, async |conn| payments::mark_ownerless(conn, ownerless).await)
                .await?;
            let new = new.iter().filter(|stored| unmatched.contains(&stored.id));
            new.for_each(|stored| warn_of("unmatched_payment", stored));
        }
        self.in_turn(channel, async |conn| numbers::save_needs(conn, channel, &needs).await)
            .await?;
        if needs.iter().any(|need| need.unread_from.or(need.again_at).is_some()) {
            self.dispatcher.send();
        }
        Ok(unstored)
    }

    /// For changes to many of a list's rows, which would otherwise deadlock with its readers'.
    async fn in_turn<T>(
        &self,
        channel: &AccountChannel,
        work: impl AsyncFnOnce(&mut PgConnection) -> sqlx::Result<T>,
    ) -> sqlx::Result<T> {
        let locked = self.db.pool.atomically(async |conn| {
            lists::lock(conn, channel, None).await?;
            work(conn).await
        });
        locked.await
    }

    /// `None` if another replica got there first, so that the snapshot is out of date. Otherwise
    /// the numbers on which a payment could not be applied to its owner's row.
    async fn give_payments(
        &self,
        channel: &AccountChannel,
        snapshot: &Snapshot,
        numbers: &[Number],
    ) -> sqlx::Result<Option<Vec<Number>>> {
        let rows = snapshot.numbers.iter().flat_map(|weighed| &weighed.rows);
        let waiting: HashSet<_> = rows.map(|watched| OrderId::Ours(watched.row.id)).collect();
        let mut owners: Vec<_> =
            snapshot.numbers.iter().flat_map(|weighed| &weighed.outcome.owners).collect();
        // An order that waits goes before a history of orders that were marked paid long ago.
        owners.sort_by_key(|owner| !waiting.contains(&owner.order));

        for (index, owners) in owners.chunks(AT_ONCE).enumerate() {
            match self.in_turn(channel, async |conn| payments::give(conn, owners).await).await {
                Err(sqlx::Error::RowNotFound) => return Ok(None),
                Err(error) if sqlstate(&error) == "23505" => return Ok(None),
                given => given?,
            }
            if index == 0 && owners.len() == AT_ONCE {
                self.apply_to_owners(channel, snapshot, numbers).await?;
            }
        }
        self.apply_to_owners(channel, snapshot, numbers).await.map(Some)
    }

    /// Gives each owner's row its payment as it is now. Returns the numbers on which that failed.
    async fn apply_to_owners(
        &self,
        channel: &AccountChannel,
        snapshot: &Snapshot,
        numbers: &[Number],
    ) -> sqlx::Result<Vec<Number>> {
        let owners = snapshot.numbers.iter().flat_map(|weighed| &weighed.outcome.owners);
        let just_matched: HashSet<_> = owners.map(|owner| owner.payment).collect();
        let (mut after, mut unstored) = (PaymentId(0), Vec::new());
        loop {
            let found = self.db.pool.run(async |conn| {
                let unapplied = payments::unapplied(conn, channel, numbers, after, AT_ONCE).await?;
                let ids =
                    Vec::from_iter(unapplied.iter().filter_map(|stored| stored.transaction_id));
                let rows =
                    if ids.is_empty() { Vec::new() } else { rows::by_id(conn, &ids).await? };
                Ok((unapplied, rows, clock::now(conn).await?))
            });
            let (unapplied, rows, at) = found.await?;
            let Some(last) = unapplied.last() else { return Ok(unstored) };
            after = last.id;

            let mut rows: HashMap<_, _> = rows.into_iter().map(|row| (row.id, row)).collect();
            let checked: Vec<_> = (unapplied.iter())
                .filter_map(|stored| {
                    let row = rows.remove(&stored.transaction_id?)?;
                    // A person who has decided with this payment in view is not asked again.
                    let record = &stored.entry.record;
                    let ruled_on = row.resolved_at.is_some()
                        && (row.gateway_status == record.status || row.report == record.report);
                    let answer = stored
                        .answer_to(&row, &row.terms.account_or(&self.default_account))
                        .filter(|_| !ruled_on)?;
                    let matched_at =
                        just_matched.contains(&stored.id).then_some(snapshot.orders_read_at);
                    Some(Checked { row, answer: Some(answer), at, matched_at })
                })
                .collect();
            let stored = self.committer.store_all(&checked).await?;
            let missed: Vec<_> = checked
                .iter()
                .zip(stored)
                .filter(|(_, stored)| !stored)
                .map(|(checked, _)| &checked.row)
                .collect();
            let applied: Vec<_> = (unapplied.iter())
                .filter(|stored| missed.iter().all(|row| stored.transaction_id != Some(row.id)))
                .collect();
            unstored.extend(missed.iter().map(|row| row.terms.number()));
            self.in_turn(channel, async |conn| payments::mark_applied(conn, &applied).await)
                .await?;
        }
    }
}

fn warn_of(event: &str, payment: &StoredPayment) {
    let Entry { id, reference, record, .. } = &payment.entry;
    let (kind, reference) = (<&str>::from(payment.kind), reference.as_str());
    let amount = record.report.reported_amount.map(|amount| amount.to_string());
    let (source, key) = payment.merchant_row.clone().unzip();
    warn!(event, kind, reference, singapay_id = id.0, amount, source, key);
}
