//! Matches some numbers of one list: brings their orders into view, weighs them, and stores that.

use std::{collections::HashMap, rc::Rc, sync::Arc};

use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::{failures::InvoiceFailures, outcome::Outcomes, snapshot, their_orders::TheirOrders};
use crate::{
    books::{
        changed_numbers::{self, ChangedNumber},
        orders::{Orders, Survey},
    },
    db::{clock, describe, is_outage},
    job::postgres::Postgres,
    model::{
        answer::Answer, channel::AccountChannel, entry::Number, problem::ErrorCode, stall::Work,
        transaction::AccountId,
    },
    observe::{Health, Loop},
};

/// A number with more orders, or more payments to share out, is matched apart.
pub const LARGE: usize = 200;

pub type Notes = HashMap<Number, Vec<ChangedNumber>>;

/// The numbers whose notes must be kept.
struct Left {
    large: Vec<Number>,
    /// Something changed under them, or was locked.
    unstored: Vec<Number>,
}

pub struct Matching {
    pub db: Postgres,
    pub their_orders: TheirOrders,
    pub outcomes: Outcomes,
    pub failures: Rc<InvoiceFailures>,
    pub default_account: AccountId,
    pub health: Arc<Health>,
    pub stop: CancellationToken,
}

impl Matching {
    /// Matches the numbers together, or one by one if that fails, so that an error lands on its own
    /// number's rows. Returns those that are larger than `largest`, unmatched. Fails only in an
    /// outage.
    pub async fn match_each(
        &self,
        channel: &AccountChannel,
        notes: &Notes,
        largest: usize,
    ) -> sqlx::Result<Vec<Number>> {
        let all = Vec::from_iter(notes.keys().cloned());
        let news = notes.iter().filter(|(_, notes)| notes.iter().any(|note| !note.routine));
        let news = Vec::from_iter(news.map(|(number, _)| number.clone()));
        let (mut large, mut batches) = (Vec::new(), vec![&all[..]]);
        while let Some(batch) = batches.pop().filter(|_| !self.stop.is_cancelled()) {
            self.health.beat(Loop::Match);
            match self.match_together(channel, batch, &news, largest).await {
                Ok(left) => {
                    let done = batch.iter().filter(|number| {
                        !left.large.contains(number) && !left.unstored.contains(number)
                    });
                    let done: Vec<_> =
                        done.flat_map(|number| &notes[number]).map(|note| note.id).collect();
                    self.db
                        .pool
                        .run(async |conn| changed_numbers::forget(conn, &done).await)
                        .await?;
                    large.extend(left.large);
                }
                Err(error) if batch.len() > 1 && !is_outage(&error) => {
                    batches.extend(<[_; 2]>::from(batch.split_at(batch.len() / 2)));
                }
                Err(error) => {
                    self.db.progress.took(Work::Matching);
                    let why = ErrorCode::MatchFailed
                        .saying(format!("it could not be matched: {}", describe(&error)));
                    self.db.tolerate("matching payments", error)?;
                    let landed =
                        self.failures.on_numbers(channel, batch, &Answer::Failed(why)).await;
                    landed.or_else(|error| self.db.tolerate("matching payments", error))?;
                }
            }
        }
        Ok(large)
    }

    async fn match_together(
        &self,
        channel: &AccountChannel,
        numbers: &[Number],
        news: &[Number],
        largest: usize,
    ) -> sqlx::Result<Left> {
        let (orders, began) = (Orders::of(channel, &self.default_account), Instant::now());
        let surveyed = self.db.pool.in_one_snapshot(async |conn| {
            Ok((clock::now(conn).await?, orders.survey(conn, numbers, news, LARGE + 1).await?))
        });
        let (searched_at, mut ours) = surveyed.await?;
        let is_large = |survey: &Survey| {
            survey.needs_every_order() && survey.to_share.max(survey.orders) > largest
        };
        let mut large = Vec::from_iter(
            ours.extract_if(.., |_, survey| is_large(survey)).map(|(number, _)| number),
        );

        let searched = ours.iter().filter(|(_, survey)| survey.needs_every_order());
        let searched = Vec::from_iter(searched.map(|(number, _)| number.clone()));
        for (number, stale) in self.their_orders.find_stale(channel, &searched).await? {
            if stale.count() > largest {
                ours.remove(&number);
                large.push(number);
            } else {
                self.their_orders.refresh(channel, &number, stale).await?;
            }
        }

        let numbers = Vec::from_iter(ours.into_keys());
        if numbers.is_empty() {
            return Ok(Left { large, unstored: Vec::new() });
        }
        let search = snapshot::Search { numbers: &searched, began_at: searched_at, began };
        let weighed = self.db.pool.in_one_snapshot(async |conn| {
            snapshot::gather_and_weigh(conn, channel, &orders, &numbers, search).await
        });
        let unstored = self.outcomes.store(channel, weighed.await?).await?;
        if numbers.iter().any(|number| !unstored.contains(number)) {
            self.db.progress.stored(Work::Matching);
        }
        if !unstored.is_empty() {
            self.db.progress.took(Work::Matching);
        }
        Ok(Left { large, unstored })
    }
}
