//! Settles VA numbers and links from the stored entries of their list, once a round has ended.
//!
//! Nothing here depends on having run: news stays unmatched and rows stay due until it has.

mod paid;

use std::collections::BTreeMap;

use super::{
    commit::{self, Checked},
    context::Context,
    pacer::Ticket,
};
use crate::{
    domain::{
        answer::Answer,
        matching::{Finality, Payment, without_payment},
        pause::Lane,
        scan::Round,
        transaction::Transaction,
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
}
