//! What looks wrong under one reference may be explained under another: by a link's payment that
//! two lists show, or by an order that was paid on an earlier attempt.

use std::collections::HashSet;

use super::{compare::Compared, lists::List, run::Running};
use crate::{
    domain::{
        audit::{DAY, Line, Order, OrderState},
        kind::Kind,
        lists::Span,
        transaction::AccountId,
    },
    store::audit::{
        entries,
        orders::{self, Clue, Parent},
    },
};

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
    /// is then not accused of having none.
    pub(super) async fn find_parents(
        &self,
        suspects: &mut Vec<Suspect>,
        kinds: &[Kind],
    ) -> sqlx::Result<()> {
        let mut paid = HashSet::new();
        for is_payout in [false, true] {
            let kinds =
                Vec::from_iter(kinds.iter().copied().filter(|it| it.is_payout() == is_payout));
            let lines = suspects.iter().map(|it| &it.compared.line).enumerate();
            let clues = lines
                .filter(|(_, line)| line.kind.is_payout() == is_payout)
                .filter_map(|(index, line)| clue(index, line));
            let (clues, mut parents) = (Vec::from_iter(clues), Vec::new());
            for clues in clues.chunks(AT_ONCE) {
                let find = async |conn: &mut _| {
                    orders::parents(conn, self.turn.id, clues, &kinds, self.near()).await
                };
                parents.extend(self.auditor.db.run(find).await?);
            }
            parents.sort_by_key(|parent| parent.index);
            for Parent { index, order, has_payment } in parents {
                let line = &mut suspects[index].compared.line;
                let fits = line.payment().is_some_and(|it| it.figures.pay(order.amount));
                // A name alone is weak, and under one reference the pairing has had its say.
                if line.order.is_some() || fits && order.reference != line.reference() {
                    line.is_extra = !paid.insert(order.key.clone()) || has_payment;
                    line.order = Some(order);
                }
            }
        }

        let rows =
            suspects.iter().filter_map(|it| unpaid(&it.compared.line)?.key.their_row.as_ref());
        let mut earlier = HashSet::new();
        for rows in Vec::from_iter(rows).chunks(AT_ONCE) {
            earlier.extend(
                self.auditor.db.run(async |conn| orders::paid_earlier(conn, rows).await).await?,
            );
        }
        suspects.retain(|it| {
            unpaid(&it.compared.line).is_none_or(|order| {
                !paid.contains(&order.key)
                    && order.key.their_row.as_ref().is_none_or(|row| !earlier.contains(row))
            })
        });
        Ok(())
    }
}

fn unpaid(line: &Line) -> Option<&Order> {
    line.order.as_ref().filter(|_| line.payment().is_none())
}

fn clue(index: usize, line: &Line) -> Option<Clue<'_>> {
    let payment = line.payment().filter(|_| !line.is_extra)?;
    match &line.order {
        None => Some(Clue { index, their_row: None, name: Some(payment.name.as_deref()?) }),
        Some(order) if order.state == OrderState::Superseded => {
            Some(Clue { index, their_row: Some(order.key.their_row.as_ref()?), name: None })
        }
        Some(_) => None,
    }
}
