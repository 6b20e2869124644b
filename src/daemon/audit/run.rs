//! One run, from the lists to the report.

use std::{
    cell::Cell,
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use super::{
    Auditor,
    asking::Asker,
    books::Books,
    compare::{Compared, Comparison},
    explain::Suspect,
    lists::List,
    scope::Scope,
};
use crate::{
    domain::{
        audit::{
            Class, DAY, Days, Gap, GapReason, Knowledge, OrderState, Report, Spans, Totals, Verdict,
        },
        channel::AccountChannel,
        kind::{Kind, VaRoute},
        lists::Span,
    },
    store::{
        audit::{
            days,
            findings::{self, Found},
            orders, readings,
            runs::Run,
        },
        fleet,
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

/// What the comparisons have come to.
#[derive(Default)]
struct Outcome {
    totals: Totals,
    suspects: Vec<Suspect>,
    gaps: Vec<Gap>,
    /// Their findings are left as they are.
    unread: Vec<AccountChannel>,
}

impl Auditor {
    pub(super) async fn audit(&self, turn: Run, days: Days, rereads: bool) -> sqlx::Result<Report> {
        let clear = async || {
            while self.db.run(async |conn| orders::clear(conn, turn.id).await).await? {}
            self.db.run(readings::forget_old).await
        };
        clear().await?;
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
        let Span { from, to } = self.days.span();
        Span { from: from - DAY * 35, to: to + DAY * 8 }
    }

    pub fn knowing_nothing(&self) -> Knowledge {
        let (&Self { days, rereads, .. }, now) = (self, self.turn.began_at);
        Knowledge {
            days,
            now,
            whole: Spans::default(),
            fresh: Spans::default(),
            has_unnamed: false,
            rereads,
        }
    }

    pub fn tell(&self, doing: impl AsRef<str>) {
        let (days, count) = (self.days, self.asker.count.get());
        self.auditor.progress.set(format!("{days}: {count} requests; {}", doing.as_ref()));
    }

    async fn run(&self) -> sqlx::Result<Report> {
        let Auditor { db, settings, default_account, .. } = self.auditor;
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
        let mut outcome = Outcome { gaps: books.copy().await?, ..Outcome::default() };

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
        self.find_parents(&mut outcome.suspects, &Vec::from_iter(scope.compared())).await?;
        lists.values().for_each(|list| outcome.note_list(list, scope.shown_as(list.channel.kind)));
        outcome.note_scope(&scope);
        self.allow_for_retention(&mut outcome).await?;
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
        let (mut in_flight, mut unchecked, mut unknown, mut words) = (0, 0, 0, BTreeSet::new());
        outcome.totals.of(shown.kind);
        while let Some(lines) = comparison.next().await? {
            for Compared { mut line, is_checked } in lines {
                line.kind = shown.kind;
                let class = line.class(self.turn.began_at);
                unchecked += usize::from(!is_checked);
                in_flight += usize::from(class == Class::InFlight);
                if let Some(order) = line
                    .order
                    .as_ref()
                    .filter(|it| it.state == OrderState::Unknown && line.payment().is_none())
                {
                    unknown += 1;
                    words.extend(order.word.clone().filter(|_| words.len() < 5));
                }
                if matches!(class, Class::Finding(_)) {
                    suspects.push(Suspect {
                        account: channel.account.clone(),
                        compared: Compared { line, is_checked },
                    });
                } else if line.counts_in(self.days) {
                    outcome.totals.add(&line, class, is_checked);
                }
            }
        }

        let mut note = |reason, count: usize, detail: String| {
            outcome.gaps.extend((count > 0).then(|| Gap::new(reason, detail).on(&shown)));
        };
        let why = comparison.miss.map_or(String::new(), |miss| format!(" ({miss})"));
        note(
            GapReason::NotAsked,
            unchecked,
            format!("transactions that could not be checked: {unchecked}{why}"),
        );
        note(
            GapReason::InFlight,
            in_flight,
            format!("transactions that are not final yet: {in_flight}"),
        );
        let words = Vec::from_iter(words).join(", ");
        let detail = format!(
            "unpaid orders in words that the settings do not name: {unknown} ({words}); add each \
             word to also_success or also_closed"
        );
        note(GapReason::UnknownWords, unknown, detail);
        Ok(suspects)
    }

    /// A payment whose row has been deleted is not one that nobody ordered.
    async fn allow_for_retention(&self, outcome: &mut Outcome) -> sqlx::Result<()> {
        let Auditor { db, tables, keep_finished, .. } = self.auditor;
        if keep_finished.is_some_and(|keep| self.days.span().from < self.turn.began_at - keep)
            && (tables.is_empty() || db.run(orders::has_own).await?)
        {
            let strays = outcome.suspects.iter_mut().filter(|it| it.compared.line.order.is_none());
            strays.for_each(|it| it.compared.is_checked = false);
            let detail = "retention.keep has deleted rows of these days";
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
        let has_rows = gaps.iter().all(|gap| gap.reason != GapReason::RowsDeleted);
        db.run(async |conn| {
            if has_rows {
                findings::close(conn, turn.id, *days, &unread).await?;
            }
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

impl Outcome {
    fn note_list(&mut self, list: &List, kind: Kind) {
        let (channel, shown) = (&list.channel, AccountChannel { kind, ..list.channel.clone() });
        let gap = match &list.miss {
            Some(miss) if list.is_not_offered() => Gap::new(
                GapReason::ListNotOffered,
                format!("it has no such orders, and its list is refused: {miss}"),
            ),
            Some(miss) => {
                let kinds = [channel.kind].into_iter().chain(channel.kind.listed_with());
                self.unread.extend(kinds.map(|kind| AccountChannel { kind, ..channel.clone() }));
                Gap::new(GapReason::ListUnread, format!("its list could not be read: {miss}"))
            }
            None if list.skipped > 0 => Gap::new(
                GapReason::EntriesSkipped,
                format!("entries with no reference or no time: {}", list.skipped),
            ),
            None => return,
        };
        self.gaps.push(gap.on(&shown));
    }

    fn note_scope(&mut self, scope: &Scope) {
        for &kind in scope.kinds.iter().filter(|kind| !kind.is_listed()) {
            let detail =
                "checked one way only: Singapay has no list that would show one with no order";
            self.gaps.push(Gap { kind: Some(kind), ..Gap::new(GapReason::NoList, detail) });
        }
        if scope.kinds.is_empty() {
            let detail = "there are no orders of these days or the 90 before, so no list was read; set audit.kinds";
            self.gaps.push(Gap::new(GapReason::NothingUsed, detail));
        }
    }
}
