//! Settles VA numbers and links from the stored entries of their list, once a round has ended.
//!
//! Nothing here depends on having run: news stays unmatched and rows stay due until it has.

use std::collections::BTreeMap;

use sqlx::PgConnection;
use tracing::warn;

use super::{
    change::{self, Applied, Proposal},
    commit::{self, Checked},
    context::Context,
    pacer::Ticket,
};
use crate::{
    domain::{
        answer::Answer,
        matching::{Entry, Finality, Payment, SKEW, match_payments, without_payment},
        pause::Lane,
        scan::Round,
        status::Review,
        transaction::{Actor, Transaction},
    },
    store::{payments, scans},
};

const REFERENCES_AT_ONCE: usize = 500;

pub enum Ending {
    Finished,
    /// A page failed, with this answer for the rows that were waiting.
    Broken(Box<Answer>),
}

struct Conclusion<'a> {
    ctx: &'a Context,
    lane: &'a Lane,
    round: &'a Round,
    ending: &'a Ending,
    ticket: Ticket,
}

pub async fn conclude(
    ctx: &Context,
    lane: &Lane,
    round: &Round,
    ending: &Ending,
    ticket: Ticket,
) -> sqlx::Result<()> {
    let conclusion = Conclusion { ctx, lane, round, ending, ticket };
    let default = &ctx.singapay.default_account;
    for news in [true, false] {
        let mut after: Option<String> = None;
        while !ctx.stop.is_cancelled() {
            let mut references = ctx
                .db
                .run(async |conn| match news {
                    true => {
                        payments::references_to_match(
                            conn,
                            lane,
                            default,
                            after.as_deref(),
                            REFERENCES_AT_ONCE,
                        )
                        .await
                    }
                    false => {
                        scans::due_references(
                            conn,
                            lane,
                            default,
                            round.began_at,
                            after.as_deref(),
                            REFERENCES_AT_ONCE,
                        )
                        .await
                    }
                })
                .await?;
            if references.is_empty() {
                break;
            }
            conclusion.settle(&references).await?;
            after = references.pop();
        }
    }
    Ok(())
}

impl Conclusion<'_> {
    async fn settle(&self, references: &[String]) -> sqlx::Result<()> {
        let Self { ctx, lane, round, .. } = self;
        let mut groups: BTreeMap<String, (Vec<Transaction>, Vec<Payment>)> = BTreeMap::new();
        ctx.db
            .run(async |conn| {
                for order in
                    scans::orders(conn, lane, &ctx.singapay.default_account, references, false)
                        .await?
                {
                    groups.entry(order.terms.reference.clone()).or_default().0.push(order);
                }
                for payment in payments::of(conn, lane, references).await? {
                    groups.entry(payment.entry.reference.clone()).or_default().1.push(payment);
                }
                Ok(())
            })
            .await?;

        let (mut unpaid, mut matched) = (Vec::new(), Vec::new());
        for (reference, (orders, payments)) in groups {
            let paid = payments.iter().any(|payment| {
                payment.entry.finality() == Finality::Paid || payment.order.is_some()
            });
            // Among several orders, a payment's owner can depend on older ones not read yet.
            let decidable = matches!(self.ending, Ending::Finished) || orders.len() == 1;
            if paid && decidable && !orders.is_empty() {
                self.settle_paid(reference).await?;
                continue;
            }
            if !paid || orders.is_empty() {
                matched.push(reference);
            }
            for row in orders.into_iter().filter(|order| self.is_due(order)) {
                if let Some(answer) = self.no_payment(&row, &payments) {
                    unpaid.push(Checked { row, answer: Some(answer), at: self.ticket.now() });
                }
            }
        }
        commit::store_all(ctx, &unpaid).await?;
        ctx.db
            .run(async |conn| payments::mark_matched(conn, lane, &matched, round.began_at).await)
            .await
    }

    fn is_due(&self, order: &Transaction) -> bool {
        order.polling.next_check_at.is_some_and(|due_at| due_at <= self.round.began_at)
    }

    /// `None` when the order needs a thorough round and this was not one. It stays due, which
    /// makes the next round thorough.
    fn no_payment(&self, order: &Transaction, payments: &[Payment]) -> Option<Answer> {
        let round = self.round;
        if let Ending::Broken(answer) = self.ending {
            return Some((**answer).clone());
        }
        let complete = round.proves_absence_since(order.created_at);
        let needs_proof = order.status.is_final()
            || order.terms.expires_at.is_some_and(|expiry| expiry < round.began_at);
        (complete || !needs_proof || round.can_never_cover(order.created_at))
            .then(|| without_payment(order, payments, round.began_at, complete))
    }

    async fn settle_paid(&self, reference: String) -> sqlx::Result<()> {
        let ctx = self.ctx;
        let (applied, spare) = match ctx
            .db
            .atomically(async |conn| self.match_under_lock(conn, &[reference]).await)
            .await
        {
            Ok(outcome) => outcome,
            Err(error) => return ctx.tolerate("matching a payment", error),
        };
        applied.iter().for_each(|applied| applied.report(&ctx.metrics));
        for Entry { id, reference, record, .. } in spare {
            let amount = record.report.reported_amount.map(|amount| amount.to_string());
            warn!(
                event = "unmatched_payment",
                kind = <&str>::from(self.lane.kind),
                reference,
                singapay_id = id.0,
                amount
            );
        }
        Ok(())
    }

    /// Returns the changes, and the new payments that are no order's.
    async fn match_under_lock(
        &self,
        conn: &mut PgConnection,
        reference: &[String],
    ) -> sqlx::Result<(Vec<Applied>, Vec<Entry>)> {
        let Self { ctx, lane, round, .. } = self;
        let orders =
            scans::orders(conn, lane, &ctx.singapay.default_account, reference, true).await?;
        let mut payments = payments::of(conn, lane, reference).await?;
        let had_payment: Vec<_> = payments.iter().filter_map(|payment| payment.order).collect();
        let answers = match_payments(&orders, &mut payments);
        let rests_on = |answer: &Answer, payment: &Payment| matches!(answer, Answer::Record(record) | Answer::Ambiguous(record) if *record == payment.entry.record);

        let mut applied = Vec::new();
        for order in &orders {
            let disputed = !order.status.is_final()
                && matches!(order.review, Some(Review::Conflict | Review::AmountMismatch));
            let due = self.is_due(order);
            let answer = match answers.get(&order.id) {
                // A recheck wants the payment read again, which only a thorough round does.
                Some(_) if order.status.is_final() && due && !round.is_thorough() => None,
                Some(answer) => Some(answer.clone()),
                None if due || disputed && matches!(self.ending, Ending::Finished) => {
                    self.no_payment(order, &payments)
                }
                None => None,
            };
            let given = payments.iter().find(|payment| {
                payment.order == Some(order.id) && !had_payment.contains(&order.id)
            });
            let news = answers.get(&order.id).filter(|answer| {
                given.is_some()
                    || payments.iter().any(|payment| payment.fresh && rests_on(answer, payment))
            });
            let Some(answer) = news.cloned().or(answer) else { continue };

            let now = self.ticket.now();
            let row = commit::decided(ctx, order, &answer, now);
            // Old news must not raise again a flag that a person has dealt with.
            if !(due || news.is_some() || !order.status.is_final() && row.differs_from(order)) {
                continue;
            }
            let proposal = Proposal {
                sync: change::concerns_source(order, &row),
                row,
                actor: Actor::Reconciler,
                evidence: answer.evidence(),
            };
            let change = change::apply(conn, &ctx.tables, order.clone(), proposal, now).await?;
            // Not if the merchant's row turned out to have been edited, and the answer was dropped.
            if let Some(payment) =
                given.filter(|payment| change.after.report == payment.entry.record.report)
            {
                payments::give(conn, lane, &payment.entry, order.id).await?;
            }
            applied.push(change);
        }
        payments::mark_matched(conn, lane, reference, round.began_at).await?;

        let first_order = orders.iter().map(|order| order.created_at).min();
        let spare = payments.iter().filter(|payment| {
            let Payment { entry, order, fresh } = payment;
            let in_our_time = entry.made_at.is_none_or(|at| Some(at + SKEW) >= first_order);
            *fresh
                && order.is_none()
                && entry.finality() == Finality::Paid
                && in_our_time
                && !answers.values().any(|answer| rests_on(answer, payment))
        });
        Ok((applied, spare.map(|payment| payment.entry.clone()).collect()))
    }
}
