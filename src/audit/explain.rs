//! What looks wrong under one reference may be explained under another: by a link's payment that
//! two lists show, or by an order that was paid on an earlier attempt.

use std::collections::{BTreeMap, HashMap, HashSet};

use super::{
    lists::List,
    outcome::Suspect,
    rules::{BooksState, Class, DAY, FindingType, Line, OrderRecord},
    running::Running,
    store::{
        entries,
        parents::{self, Clue, Parent},
    },
};
use crate::model::{kind::Kind, span::Span, transaction::AccountId};

const AT_ONCE: usize = 2000;

impl Running<'_> {
    /// Drops the payments with no order that are in `links` too, and returns how many.
    pub(super) async fn drop_twins(
        &self,
        suspects: &mut Vec<Suspect>,
        links: &mut List<'_>,
    ) -> sqlx::Result<u64> {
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
        let count = twins.iter().filter(|is_twin| **is_twin).count() as u64;
        let mut twins = twins.into_iter();
        suspects.retain_mut(|Suspect { line, is_checked, .. }| {
            *is_checked &= is_read || line.order.is_some();
            line.order.is_some() || twins.next() != Some(true)
        });
        Ok(count)
    }

    /// For each suspect with no order.
    async fn twins(
        &self,
        suspects: &[Suspect],
        links: &List<'_>,
        span: Span,
    ) -> sqlx::Result<Vec<bool>> {
        let strays = suspects.iter().map(|it| &it.line).filter(|line| line.order.is_none());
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
        lists: &mut BTreeMap<(Kind, AccountId), List<'_>>,
    ) -> sqlx::Result<usize> {
        let (mut parents, mut unknown) = (self.parents(suspects, kinds).await?, HashSet::new());
        // Whether an order of another day has a payment of its own has not been read.
        let is_unread = |it: &&Parent| {
            !it.has_payment && !it.order.created_at.is_some_and(|at| self.days.holds(at))
        };
        let unread = Vec::from_iter(parents.iter().filter(is_unread));
        for Parent { index, order, channel, .. } in &unread {
            let list = lists.get_mut(&(channel.kind, channel.account.clone()));
            let is_known = match list.filter(|_| channel.kind.is_invoice()) {
                Some(list) => list.read_window_of(order).await?,
                None => self.inquire(channel, &order.reference, Some(order), true).await?.is_none(),
            };
            unknown.extend((!is_known).then_some(*index));
        }
        if !unread.is_empty() {
            parents = self.parents(suspects, kinds).await?;
        }
        let mut paid = HashSet::new();
        for parent in parents {
            let Suspect { line, is_checked, .. } = &mut suspects[parent.index];
            line.is_extra = !paid.insert(parent.order.key.clone()) || parent.has_payment;
            (line.order, line.parts) = (Some(parent.order), None);
            *is_checked &= !unknown.contains(&parent.index);
        }

        let rows = suspects.iter().filter_map(|it| unpaid(&it.line)?.key.merchant_row());
        let mut attempts = HashMap::<_, Vec<_>>::new();
        for rows in Vec::from_iter(rows).chunks(AT_ONCE) {
            for attempt in
                self.auditor.db.run(async |conn| parents::paid_attempts(conn, rows).await).await?
            {
                attempts.entry(attempt.key.name()).or_default().push(attempt);
            }
        }
        suspects.retain(|it| {
            unpaid(&it.line).is_none_or(|order| {
                let mut earlier = attempts.get(&order.key.name()).into_iter().flatten();
                !paid.contains(&order.key) && !earlier.any(|it| it.is_attempt_at(order))
            })
        });
        Ok(unknown.len())
    }

    /// A customer who tries again may get a new row with the same name. If that row is paid, a payment
    /// for the first is no order to fulfil.
    pub(super) async fn find_namesakes(&self, suspects: &mut [Suspect]) -> sqlx::Result<()> {
        let lines = suspects.iter_mut().map(|suspect| &mut suspect.line);
        let mut lines = Vec::from_iter(lines.filter(|line| {
            self.class(line) == Class::Finding(FindingType::OrderNotPaid) && line.parts.is_none()
        }));
        let near = |order: &OrderRecord| {
            order.created_at.map(|at| Span { from: at - DAY * 2, to: at + DAY * 2 })
        };
        for lines in lines.chunks_mut(AT_ONCE) {
            let orders =
                lines.iter().filter_map(|line| line.order.as_ref()).filter(|it| it.name.is_some());
            let Some(span) = orders.clone().filter_map(near).reduce(Span::hull) else { continue };
            let names = Vec::from_iter(orders.filter_map(|order| order.name.as_deref()));
            let find = async |conn: &mut _| parents::paid_namesakes(conn, &names, span).await;
            let paid = self.auditor.db.run(find).await?;
            for line in lines {
                let Some(order) = line.order.as_ref().filter(|it| it.state != BooksState::Refunded)
                else {
                    continue;
                };
                let namesake = paid.iter().find(|it| {
                    (&it.name, it.amount) == (&order.name, order.amount)
                        && it.reference != order.reference
                        && near(order)
                            .zip(it.created_at)
                            .is_some_and(|(near, at)| near.contains(at))
                });
                line.repeats = namesake.map(|it| it.key.clone());
            }
        }
        Ok(())
    }

    async fn parents(&self, suspects: &[Suspect], kinds: &[Kind]) -> sqlx::Result<Vec<Parent>> {
        let mut parents = Vec::new();
        for is_payout in [false, true] {
            let kinds =
                Vec::from_iter(kinds.iter().copied().filter(|it| it.is_payout() == is_payout));
            let lines = suspects.iter().map(|it| &it.line).enumerate();
            let lines = lines.filter(|(_, line)| line.kind.is_payout() == is_payout);
            for clues in
                Vec::from_iter(lines.filter_map(|(index, line)| clue(index, line))).chunks(AT_ONCE)
            {
                let find = async |conn: &mut _| {
                    parents::find(conn, clues, &kinds, self.near(), &self.auditor.default_account)
                        .await
                };
                parents.extend(self.auditor.db.run(find).await?);
            }
        }
        parents.retain(|Parent { index, order, .. }| {
            let line = &suspects[*index].line;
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

fn unpaid(line: &Line) -> Option<&OrderRecord> {
    line.order.as_ref().filter(|_| line.payment().is_none())
}

fn clue(index: usize, line: &Line) -> Option<Clue<'_>> {
    let payment = line.payment().filter(|_| !line.is_extra)?;
    match &line.order {
        None => Some(Clue { index, merchant_row: None, name: Some(payment.name.as_deref()?) }),
        Some(order) if order.state == BooksState::Superseded => {
            Some(Clue { index, merchant_row: Some(order.key.merchant_row()?), name: None })
        }
        Some(_) => None,
    }
}
