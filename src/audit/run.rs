//! One run, from the copies to the report.

use std::{cell::Cell, collections::BTreeMap, time::Duration};

use anyhow::bail;

use super::{
    asking::Asker,
    auditor::{Auditor, Progress},
    compare::{Comparison, Selection},
    copy::Copier,
    lists::List,
    outcome::{Doubts, Outcome, Suspect},
    rules::{Class, DAY, Days, Gap, GapReason, Report, Verdict},
    running::Running,
    scope::Scope,
    store::{
        days, due,
        findings::{self, Found},
        orders, readings,
        runs::Run,
    },
};
use crate::{
    db::fleet,
    job::signals::rest,
    model::{channel::AccountChannel, kind::Kind, margins::LATE, span::Span},
};

impl Auditor {
    /// The `audit` command's run. It waits for any other run to end.
    pub async fn by_hand(
        mut self,
        days: Days,
        rereads: bool,
        progress: Progress,
    ) -> anyhow::Result<Report> {
        self.progress = progress;
        loop {
            let audit = async |turn| Ok(self.audit(turn, days, rereads).await?);
            if let Some(report) = self.in_turn(audit).await? {
                return Ok(report);
            }
            self.progress.set("waiting for another audit to end");
            if !rest(&self.stop, Duration::from_millis(500)).await {
                bail!("the audit was stopped while it waited for another to end");
            }
        }
    }

    pub(super) async fn audit(&self, turn: Run, days: Days, rereads: bool) -> sqlx::Result<Report> {
        self.db.run(readings::forget_old).await?;
        let turn = Run { lately: if rereads { turn.began_at } else { turn.lately }, ..turn };
        let (asker, va_route) = (Asker::new(&self.requests), self.db.run(fleet::va_route).await?);
        Running { auditor: self, turn, days, rereads, asker, va_route: Cell::new(va_route) }
            .run()
            .await
    }
}

impl Running<'_> {
    async fn run(&self) -> sqlx::Result<Report> {
        let Auditor { db, settings, default_account, .. } = self.auditor;
        let mut copier = Copier::new(self);
        let mut outcome = Outcome { gaps: copier.copy().await?, ..Outcome::default() };
        let gather = async |conn: &mut _| due::gather(conn, self.days, default_account).await;
        let oldest = db.atomically(gather).await?.into_iter().fold(self.days.span().from, Ord::min);
        let used_since = self.days.span().from - Copier::WATCHED;
        let used = async |conn: &mut _| orders::channels(conn, used_since, default_account).await;
        let scope = Scope::new(db.run(used).await?, settings, default_account);

        let mut lists = BTreeMap::new();
        for channel in scope.on_each_account(scope.lists()) {
            let mut list = List::open(self, channel.clone(), scope.is_incidental(&channel)).await?;
            list.read_days().await?;
            lists.insert((channel.kind, channel.account), list);
        }
        // A row may have been made before its transaction, which as a rule names it all the same.
        let has_unnamed = lists.values().any(|list| !list.known.unnamed.is_empty());
        let (days, lead) = (self.days.span(), if has_unnamed { DAY * 7 } else { Self::MARGIN });
        let selection = Selection {
            made: Span { from: days.from - lead, to: days.to + Self::MARGIN },
            near_since: oldest - Self::NEAR,
            repeats: db.run(async |conn| orders::repeats(conn, oldest - LATE).await).await?,
            scope: &scope,
        };

        for channel in scope.on_each_account(scope.compared()) {
            let list = channel
                .kind
                .list_kind()
                .and_then(|kind| lists.get_mut(&(kind, channel.account.clone())));
            let comparison = Comparison::new(self, &channel, list, &selection, &mut copier);
            let mut suspects = self.count(comparison, &scope, &channel, &mut outcome).await?;
            let can_pay_a_link = channel.kind != Kind::PaymentLink && !channel.kind.is_payout();
            if let Some(links) =
                lists.get_mut(&(Kind::PaymentLink, channel.account)).filter(|_| can_pay_a_link)
            {
                let twins = self.drop_twins(&mut suspects, links).await?;
                outcome.totals.of(scope.shown_as(channel.kind)).twins += twins;
            }
            outcome.suspects.extend(suspects);
        }
        let kinds = Vec::from_iter(scope.compared());
        if let count @ 1.. = self.find_parents(&mut outcome.suspects, &kinds, &mut lists).await? {
            let detail =
                format!("payments whose order of another day could not be checked: {count}");
            outcome.gaps.push(Gap::new(GapReason::NotAsked, detail));
        }
        self.find_namesakes(&mut outcome.suspects).await?;
        lists.values().for_each(|list| outcome.note_list(list, scope.shown_as(list.channel.kind)));
        outcome.note_scope(&scope);
        self.allow_for_retention(&mut outcome).await?;
        self.conclude(outcome, &copier).await
    }

    /// Counts the lines that are in order, and returns the others.
    async fn count(
        &self,
        mut comparison: Comparison<'_, '_>,
        scope: &Scope,
        channel: &AccountChannel,
        outcome: &mut Outcome,
    ) -> sqlx::Result<Vec<Suspect>> {
        let shown = AccountChannel { kind: scope.shown_as(channel.kind), ..channel.clone() };
        let (mut doubts, mut suspects) = (Doubts::default(), Vec::new());
        if scope.kinds.contains(&shown.kind) {
            outcome.totals.of(shown.kind);
        }
        while let Some(lines) = comparison.next().await? {
            for (mut line, is_checked) in lines {
                let class = self.class(&line);
                outcome.note_if_still_due(
                    &line,
                    class,
                    &channel.account,
                    is_checked,
                    self.turn.began_at,
                );
                line.kind = shown.kind;
                doubts.note(&line, class, is_checked);
                if matches!(class, Class::Finding(_)) {
                    suspects.push(Suspect { account: channel.account.clone(), line, is_checked });
                } else if line.counts_in(self.days) {
                    outcome.totals.add(&line, class, is_checked);
                    let order = line.booked().filter(|_| is_checked && line.payment().is_some());
                    let earlier = order.filter(|it| it.created_at < Some(self.days.span().from));
                    outcome.paid_later.extend(earlier.and_then(|order| order.key.name()));
                }
            }
        }
        let gaps = doubts.gaps(comparison.inquirer.finish().await?);
        outcome.gaps.extend(gaps.map(|gap| gap.on(&shown)));
        Ok(suspects)
    }

    /// A payment whose row has been deleted is not one that nobody ordered.
    async fn allow_for_retention(&self, outcome: &mut Outcome) -> sqlx::Result<()> {
        let Auditor { db, tables, keep_finished, .. } = self.auditor;
        if keep_finished.is_some_and(|keep| self.days.span().from < self.turn.began_at - keep)
            && outcome.suspects.iter().any(|it| it.line.order.is_none())
            && (tables.is_empty() || db.run(orders::has_own).await?)
        {
            let strays = outcome.suspects.iter_mut().filter(|it| it.line.order.is_none());
            strays.for_each(|it| it.is_checked = false);
            let detail = "some payments have no order, but retention.keep may have deleted theirs";
            outcome.gaps.push(Gap::new(GapReason::RowsDeleted, detail));
        }
        Ok(())
    }

    async fn conclude(&self, outcome: Outcome, copier: &Copier<'_>) -> sqlx::Result<Report> {
        let Outcome { mut totals, suspects, gaps, unread, still_due, paid_later } = outcome;
        let (&Self { turn, days, .. }, db) = (self, &self.auditor.db);
        for suspects in suspects.chunks(1000) {
            let mut found = Vec::new();
            for Suspect { account, line, is_checked } in suspects {
                let class = self.class(line);
                if line.counts_in(days) {
                    totals.add(line, class, *is_checked);
                }
                if let Class::Finding(r#type) = class {
                    found.push(Found::new(r#type, account, line, *is_checked, days));
                }
            }
            db.run(async |conn| findings::store(conn, turn.id, &found).await).await?;
        }
        drop(suspects);
        let lost = db.run(async |conn| findings::with_lost_rows(conn, turn.id).await).await?;
        let not_seen = copier.not_seen(lost).await?;
        let found = db.atomically(async |conn| {
            findings::close(conn, turn.id, days, &unread, &not_seen, &paid_later).await?;
            due::keep_only(conn, &still_due).await?;
            findings::of_run(conn, turn.id, days).await
        });
        let (found, requests) = (found.await?, self.asker.count.get());
        let report = Report::new(days, turn.began_at, totals.into_vec(), found, gaps, requests);
        if report.verdict != Verdict::Incomplete {
            db.run(async |conn| days::note_whole(conn, turn, days).await).await?;
        }
        Ok(report)
    }
}
