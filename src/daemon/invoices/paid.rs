//! Settles the orders of one VA number or link that has a payment, under their locks.

use std::collections::HashMap;

use sqlx::PgConnection;
use tracing::warn;

use super::{Conclusion, Ending};
use crate::{
    daemon::{
        change::{self, Applied, Proposal},
        commit,
    },
    domain::{
        answer::Answer,
        kind::Kind,
        matching::{Entry, Finality, Payment, RIVALS_REACH, SKEW, match_payments, untracked_order},
        status::Review,
        transaction::{Actor, Transaction, TransactionId},
    },
    store::{payments, rows, scans},
};

/// The payments of one reference, shared out.
struct Matched {
    payments: Vec<Payment>,
    answers: HashMap<TransactionId, Answer>,
    /// The orders that had their payment before.
    had_payment: Vec<TransactionId>,
}

impl Conclusion<'_> {
    pub(super) async fn settle_paid(&self, reference: String) -> sqlx::Result<()> {
        let ctx = self.ctx;
        let settled =
            ctx.db.atomically(async |conn| self.settle_under_lock(conn, &[reference]).await);
        let (applied, spare) = match settled.await {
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
    async fn settle_under_lock(
        &self,
        conn: &mut PgConnection,
        reference: &[String],
    ) -> sqlx::Result<(Vec<Applied>, Vec<Entry>)> {
        let Self { ctx, lane, round, .. } = self;
        let mut orders =
            scans::orders(conn, lane, &ctx.singapay.default_account, reference, true).await?;
        let mut payments = payments::of(conn, lane, reference).await?;
        let tracked = orders.len();
        if payments.iter().any(|payment| payment.order.is_none()) {
            orders.extend(self.untracked_rivals(conn, &orders).await?);
        }
        let had_payment = payments.iter().filter_map(|payment| payment.order).collect();
        let answers = match_payments(&orders, &mut payments, round.from);
        let matched = Matched { payments, answers, had_payment };
        orders.truncate(tracked);

        let mut applied = Vec::new();
        for order in &orders {
            let Some(answer) = self.answer_for(order, &matched) else { continue };
            // Read again, because settling one order wakes its rivals.
            let Some((before, now)) = rows::lock(conn, order.id).await? else { continue };
            let row = commit::decided(ctx, &before, &answer, now);
            let sync = change::concerns_source(&before, &row);
            let proposal =
                Proposal { row, actor: Actor::Reconciler, evidence: answer.evidence(), sync };
            let change = change::apply(conn, &ctx.tables, before, proposal, now).await?;
            // Not if the merchant's row turned out to have been edited, and the answer was dropped.
            let stands = |payment: &&Payment| change.after.report == payment.entry.record.report;
            if let Some(payment) = matched.newly_given(order).filter(stands) {
                payments::give(conn, lane, &payment.entry, order.id).await?;
            }
            applied.push(change);
        }
        payments::mark_matched(conn, lane, reference, round.began_at).await?;
        Ok((applied, matched.spare(&orders)))
    }

    /// Orders on the same VA that their tables marked paid before discovery saw them.
    async fn untracked_rivals(
        &self,
        conn: &mut PgConnection,
        orders: &[Transaction],
    ) -> sqlx::Result<Vec<Transaction>> {
        let at_stake = orders
            .iter()
            .filter(|order| self.lane.kind == Kind::VaNumber && !order.status.moved_money());
        let Some(oldest) = at_stake.min_by_key(|order| order.created_at) else {
            return Ok(Vec::new());
        };
        let mut rivals = Vec::new();
        for table in &self.ctx.tables {
            let links = orders.iter().filter_map(|order| order.link.as_ref());
            let tracked: Vec<_> =
                links.filter(|link| link.source == table.name).map(|link| &link.key).collect();
            let since = (oldest.created_at - RIVALS_REACH).max(self.round.from);
            let paid = table.paid_rows(conn, &oldest.terms.reference, since).await?;
            let untracked = paid.into_iter().filter(|(key, _)| !tracked.contains(&key));
            rivals.extend(untracked.filter_map(|(_, row)| row.terms.ok().zip(row.created_at)));
        }
        rivals.retain(|(terms, _)| self.ctx.lane(terms) == *self.lane);
        Ok(rivals
            .into_iter()
            .zip(0..u16::MAX)
            .map(|((terms, created_at), index)| untracked_order(index, terms, created_at))
            .collect())
    }

    /// `None` when there is nothing to store for this order.
    fn answer_for(&self, order: &Transaction, matched: &Matched) -> Option<Answer> {
        let answer = matched.answers.get(&order.id);
        let is_news = |answer: &&Answer| {
            matched.newly_given(order).is_some()
                || matched.payments.iter().any(|payment| payment.fresh && rests_on(answer, payment))
        };
        if let Some(news) = answer.filter(is_news) {
            return Some(news.clone());
        }
        let finished = matches!(self.ending, Ending::Finished);
        if self.is_due(order) {
            return match answer {
                // What is stored does not answer a recheck: the payment must have been read again.
                Some(_) if order.status.is_final() && finished && !self.round.is_thorough() => None,
                Some(answer) if finished || !order.status.is_final() => Some(answer.clone()),
                _ => self.no_payment(order, &matched.payments),
            };
        }
        // Old news may move an open order's flag, but not raise one that a person has dealt with.
        let disputed = matches!(order.review, Some(Review::Conflict | Review::AmountMismatch));
        let cleared =
            || (disputed && finished).then(|| self.no_payment(order, &matched.payments))?;
        let changes = |answer: &Answer| {
            commit::decided(self.ctx, order, answer, self.ticket.now()).differs_from(order)
        };
        answer
            .cloned()
            .or_else(cleared)
            .filter(|answer| !order.status.is_final() && changes(answer))
    }
}

impl Matched {
    fn newly_given(&self, order: &Transaction) -> Option<&Payment> {
        self.payments.iter().find(|payment| {
            payment.order == Some(order.id) && !self.had_payment.contains(&order.id)
        })
    }

    /// New payments, made since the first of `orders`, that concern none of them.
    fn spare(&self, orders: &[Transaction]) -> Vec<Entry> {
        let first_order = orders.iter().map(|order| order.created_at).min();
        let spare = self.payments.iter().filter(|payment| {
            let Payment { entry, order, fresh } = payment;
            // A flag stood for it until the right payment came.
            let was_flagged = orders.iter().any(|order| {
                order.review == Some(Review::AmountMismatch) && order.report == entry.record.report
            });
            (*fresh || was_flagged)
                && order.is_none()
                && entry.finality() == Finality::Paid
                && entry.made_at.is_none_or(|at| Some(at + SKEW) >= first_order)
                && !self.answers.values().any(|answer| rests_on(answer, payment))
        });
        spare.map(|payment| payment.entry.clone()).collect()
    }
}

fn rests_on(answer: &Answer, payment: &Payment) -> bool {
    let (Answer::Record(record) | Answer::Ambiguous(record)) = answer else { return false };
    *record == payment.entry.record
}
