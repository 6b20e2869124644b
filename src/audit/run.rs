//! One run, from the lists to the report.

use std::{cell::Cell, collections::BTreeMap, time::Duration};

use super::{
    Auditor,
    asking::Asker,
    books::Books,
    compare::{Compared, Comparison},
    explain::Suspect,
    lists::List,
    outcome::{Doubts, Outcome},
    rules::{Class, DAY, Days, Gap, GapReason, Knowledge, Report, Spans, Verdict},
    scope::Scope,
    store::{
        days,
        findings::{self, Found},
        orders, readings,
        runs::Run,
    },
};
use crate::{
    db::fleet,
    model::{
        channel::AccountChannel,
        kind::{Kind, VaRoute},
        span::Span,
    },
};

pub struct Running<'a> {
    pub auditor: &'a Auditor,
    pub turn: Run,
    pub days: Days,
    /// Nothing that an earlier run has read is believed.
    pub rereads: bool,
    pub asker: Asker<'a>,
    pub va_route: Cell<Option<VaRoute>>,
}

impl Auditor {
    pub(super) async fn audit(&self, turn: Run, days: Days, rereads: bool) -> sqlx::Result<Report> {
        let clear = async || {
            while self.db.run(async |conn| orders::clear(conn, turn.id).await).await? {}
            self.db.run(readings::forget_old).await
        };
        clear().await?;
        let turn = Run { lately: if rereads { turn.began_at } else { turn.lately }, ..turn };
        let (asker, va_route) = (Asker::new(&self.requests), self.db.run(fleet::va_route).await?);
        let running =
            Running { auditor: self, turn, days, rereads, asker, va_route: Cell::new(va_route) };
        let report = running.run().await?;
        clear().await.map(|()| report)
    }
}

impl Running<'_> {
    pub const MARGIN: Duration = Duration::from_secs(3600);

    /// The days, and a little after them for the orders of their last minutes.
    pub fn with_margin(&self) -> Span {
        let span = self.days.span();
        Span { to: span.to + Self::MARGIN, ..span }.until(Some(self.turn.began_at))
    }

    /// Where other orders and payments on an invoice's number are sought.
    pub fn near(&self) -> Span {
        Span { from: self.days.span().from - DAY * 35, to: self.turn.began_at + DAY }
    }

    pub fn knowing_nothing(&self) -> Knowledge {
        let (&Self { days, rereads, .. }, now) = (self, self.turn.began_at);
        Knowledge {
            days,
            now,
            whole: Spans::default(),
            fresh: Spans::default(),
            unnamed: Vec::new(),
            rereads,
        }
    }

    pub fn tell(&self, doing: impl AsRef<str>) {
        let (days, count) = (self.days, self.asker.count.get());
        self.auditor.progress.set(format!("{days}: {count} requests; {}", doing.as_ref()));
    }

    async fn run(&self) -> sqlx::Result<Report> {
        let Auditor { db, settings, default_account, .. } = self.auditor;
        db.run(async |conn| orders::leave_mark(conn, self.turn.id).await).await?;
        let mut books = Books::new(self);
        let scope = Scope::new(books.channels().await?, settings, default_account);

        // The lists go first, so that no order is older news than its payment.
        let mut lists = BTreeMap::new();
        for channel in scope.on_each_account(scope.lists()) {
            let mut list = List::open(self, channel.clone(), scope.is_incidental(&channel)).await?;
            list.read_days().await?;
            let listed_with = channel.kind.listed_with().filter(|kind| scope.kinds.contains(kind));
            for kind in [channel.kind].into_iter().chain(listed_with) {
                let note = async |conn: &mut _| {
                    orders::add_entries(conn, self.turn.id, &channel, kind, self.days.span()).await
                };
                db.run(note).await?;
            }
            lists.insert((channel.kind, channel.account), list);
        }
        // A row may have been made before its transaction, which as a rule names it all the same.
        let has_unnamed = lists.values().any(|list| !list.known.unnamed.is_empty());
        let lead = if has_unnamed { DAY * 7 } else { Self::MARGIN };
        let mut outcome = Outcome { gaps: books.copy(lead).await?, ..Outcome::default() };

        for channel in scope.on_each_account(scope.compared()) {
            let list = channel
                .kind
                .list_kind()
                .and_then(|kind| lists.get_mut(&(kind, channel.account.clone())));
            let mut suspects = self.compare(&scope, &channel, list, &mut outcome).await?;
            let can_pay_a_link = channel.kind != Kind::PaymentLink && !channel.kind.is_payout();
            if let Some(links) =
                lists.get_mut(&(Kind::PaymentLink, channel.account)).filter(|_| can_pay_a_link)
            {
                self.drop_twins(&mut suspects, links).await?;
            }
            outcome.suspects.extend(suspects);
        }
        let kinds = Vec::from_iter(scope.compared());
        if let count @ 1.. = self.find_parents(&mut outcome.suspects, &kinds).await? {
            let detail =
                format!("payments whose order of another day could not be checked: {count}");
            outcome.gaps.push(Gap::new(GapReason::NotAsked, detail));
        }
        lists.values().for_each(|list| outcome.note_list(list, scope.shown_as(list.channel.kind)));
        outcome.note_scope(&scope);
        self.allow_for_retention(&mut outcome).await?;
        db.run(async |conn| orders::require_mark(conn, self.turn.id).await).await?;
        self.conclude(outcome).await
    }

    /// Counts the lines that are in order, and returns the others.
    async fn compare<'a>(
        &'a self,
        scope: &Scope,
        channel: &AccountChannel,
        list: Option<&mut List<'a>>,
        outcome: &mut Outcome,
    ) -> sqlx::Result<Vec<Suspect>> {
        let shown = AccountChannel { kind: scope.shown_as(channel.kind), ..channel.clone() };
        let (mut comparison, mut suspects) = (Comparison::new(self, channel, list), Vec::new());
        let mut doubts = Doubts::default();
        outcome.totals.of(shown.kind);
        while let Some(lines) = comparison.next().await? {
            for mut compared in lines {
                compared.line.kind = shown.kind;
                let class = compared.line.class(self.turn.began_at);
                doubts.note(&compared, class);
                if matches!(class, Class::Finding(_)) {
                    suspects.push(Suspect { account: channel.account.clone(), compared });
                } else if compared.line.counts_in(self.days) {
                    outcome.totals.add(&compared.line, class, compared.is_checked);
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
            && outcome.suspects.iter().any(|it| it.compared.line.order.is_none())
            && (tables.is_empty() || db.run(orders::has_own).await?)
        {
            let strays = outcome.suspects.iter_mut().filter(|it| it.compared.line.order.is_none());
            strays.for_each(|it| it.compared.is_checked = false);
            let detail = "some payments have no order, but retention.keep may have deleted theirs";
            outcome.gaps.push(Gap::new(GapReason::RowsDeleted, detail));
        }
        Ok(())
    }

    async fn conclude(&self, outcome: Outcome) -> sqlx::Result<Report> {
        let (Outcome { mut totals, suspects, gaps, unread }, Self { turn, days, .. }) =
            (outcome, self);
        let db = &self.auditor.db;
        for suspects in suspects.chunks(1000) {
            let mut found = Vec::new();
            for Suspect { account, compared: Compared { line, is_checked } } in suspects {
                let class = line.class(turn.began_at);
                if line.counts_in(*days) {
                    totals.add(line, class, *is_checked);
                }
                if let Class::Finding(r#type) = class {
                    found.push(Found::new(r#type, account, line, *is_checked));
                }
            }
            db.run(async |conn| findings::store(conn, turn.id, &found).await).await?;
        }
        drop(suspects);
        db.run(async |conn| {
            findings::close(conn, turn.id, *days, &unread).await?;
            let found = findings::of_run(conn, turn.id, *days).await?;
            let report = Report::new(*days, totals.into_vec(), found, gaps, self.asker.count.get());
            if report.verdict != Verdict::Incomplete {
                days::note_whole(conn, turn.id, *days).await?;
            }
            Ok(report)
        })
        .await
    }
}
