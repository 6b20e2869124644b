//! What looks wrong under one reference may be explained under another: by a link's payment that
//! two lists show, or by an order that was paid on an earlier attempt.

use std::collections::{HashMap, HashSet};

use super::{
    compare::Compared,
    lists::List,
    rules::{DAY, Line, Order, OrderState},
    run::Running,
    store::{
        entries,
        parents::{self, Clue, Parent},
    },
};
use crate::model::{kind::Kind, span::Span, transaction::AccountId};

const AT_ONCE: usize = 2000;

/// A line that would be a finding.
pub struct Suspect {
    pub account: AccountId,
    pub compared: Compared,
}

impl Running<'_> {
    /// Drops the payments with no order that are in `links` too.
    pub(super) async fn drop_twins(
        &self,
        suspects: &mut Vec<Suspect>,
        links: &mut List<'_>,
    ) -> sqlx::Result<()> {
        let days = self.days.span();
        let span = Span { from: days.from - DAY, to: days.to + DAY };
        let mut twins = self.twins(suspects, links, span).await?;
        // The attempt may have been begun the day before.
        let before = Span { to: days.from, ..span };
        if twins.contains(&false) && links.known.whole.first_gap(before).is_some() {
            links.read(before, |known| &known.whole).await?;
            twins = self.twins(suspects, links, span).await?;
        }
        let is_read = links.miss.is_none() || links.is_not_offered();
        let mut twins = twins.into_iter();
        suspects.retain_mut(|Suspect { compared, .. }| {
            compared.is_checked &= is_read || compared.line.order.is_some();
            compared.line.order.is_some() || twins.next() != Some(true)
        });
        Ok(())
    }

    /// For each suspect with no order.
    async fn twins(
        &self,
        suspects: &[Suspect],
        links: &List<'_>,
        span: Span,
    ) -> sqlx::Result<Vec<bool>> {
        let strays =
            suspects.iter().map(|it| &it.compared.line).filter(|line| line.order.is_none());
        let strays = Vec::from_iter(strays.filter_map(|line| line.entry.as_ref()));
        if strays.is_empty() {
            return Ok(Vec::new());
        }
        let read =
            async |conn: &mut _| entries::link_payments(conn, &links.channel.account, span).await;
        Ok(self.auditor.db.run(read).await?.twins(&strays))
    }

    /// Gives a payment under an old or unknown reference to the order that it was made for, which
    /// is then not accused of having none. Returns how many it could not check.
    pub(super) async fn find_parents(
        &self,
        suspects: &mut Vec<Suspect>,
        kinds: &[Kind],
    ) -> sqlx::Result<usize> {
        let (mut parents, mut unknown) = (self.parents(suspects, kinds).await?, HashSet::new());
        // Whether an order of another day has a payment of its own has not been read.
        let is_unread = |it: &&Parent| {
            !it.has_payment && !it.order.created_at.is_some_and(|at| self.days.holds(at))
        };
        let unread = Vec::from_iter(
            parents.iter().filter(is_unread).filter(|it| !it.channel.kind.is_invoice()),
        );
        for Parent { index, order, channel, .. } in &unread {
            if self.inquire(channel, &order.reference, Some(order), true).await?.is_some() {
                unknown.insert(*index);
            }
        }
        if !unread.is_empty() {
            parents = self.parents(suspects, kinds).await?;
        }
        let mut paid = HashSet::new();
        for parent in
            parents.into_iter().filter(|it| !(it.channel.kind.is_invoice() && is_unread(&it)))
        {
            let Compared { line, is_checked } = &mut suspects[parent.index].compared;
            line.is_extra = !paid.insert(parent.order.key.clone()) || parent.has_payment;
            line.order = Some(parent.order);
            *is_checked &= !unknown.contains(&parent.index);
        }

        let rows =
            suspects.iter().filter_map(|it| unpaid(&it.compared.line)?.key.merchant_row.as_ref());
        let mut attempts = HashMap::<_, Vec<_>>::new();
        for rows in Vec::from_iter(rows).chunks(AT_ONCE) {
            for attempt in
                self.auditor.db.run(async |conn| parents::paid_attempts(conn, rows).await).await?
            {
                attempts.entry(attempt.key.merchant_row.clone()).or_default().push(attempt);
            }
        }
        suspects.retain(|it| {
            unpaid(&it.compared.line).is_none_or(|order| {
                let mut earlier = attempts.get(&order.key.merchant_row).into_iter().flatten();
                !paid.contains(&order.key) && !earlier.any(|it| it.is_attempt_at(order))
            })
        });
        Ok(unknown.len())
    }

    async fn parents(&self, suspects: &[Suspect], kinds: &[Kind]) -> sqlx::Result<Vec<Parent>> {
        let mut parents = Vec::new();
        for is_payout in [false, true] {
            let kinds =
                Vec::from_iter(kinds.iter().copied().filter(|it| it.is_payout() == is_payout));
            let lines = suspects.iter().map(|it| &it.compared.line).enumerate();
            let lines = lines.filter(|(_, line)| line.kind.is_payout() == is_payout);
            for clues in
                Vec::from_iter(lines.filter_map(|(index, line)| clue(index, line))).chunks(AT_ONCE)
            {
                let find = async |conn: &mut _| {
                    parents::find(conn, self.turn.id, clues, &kinds, self.near()).await
                };
                parents.extend(self.auditor.db.run(find).await?);
            }
        }
        parents.retain(|Parent { index, order, .. }| {
            let line = &suspects[*index].compared.line;
            match &line.order {
                Some(attempt) => attempt.is_attempt_at(order),
                // A name alone is weak, and under one reference the pairing has had its say.
                None => {
                    order.reference != line.reference()
                        && line.payment().is_some_and(|it| it.figures.pay(order.amount))
                }
            }
        });
        parents.sort_by_key(|parent| parent.index);
        Ok(parents)
    }
}

fn unpaid(line: &Line) -> Option<&Order> {
    line.order.as_ref().filter(|_| line.payment().is_none())
}

fn clue(index: usize, line: &Line) -> Option<Clue<'_>> {
    let payment = line.payment().filter(|_| !line.is_extra)?;
    match &line.order {
        None => Some(Clue { index, merchant_row: None, name: Some(payment.name.as_deref()?) }),
        Some(order) if order.state == OrderState::Superseded => {
            Some(Clue { index, merchant_row: Some(order.key.merchant_row.as_ref()?), name: None })
        }
        Some(_) => None,
    }
}
