//! Brings our copy of one list up to what a run needs of it.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use super::{
    asking::{Miss, Question},
    rules::{Coverage, DAY, OrderRecord, Spans, Want},
    running::Running,
    store::{
        entries,
        readings::{self, Stretch},
    },
};
use crate::{
    books::lists,
    db::clock,
    model::{
        Time,
        channel::AccountChannel,
        entry::Number,
        margins::SKEW,
        reading::{Goal, PAGE_SIZE, Reading, Step},
        span::{LIST_RETENTION, OVERLAP, Span},
    },
    singapay::{Fault, Page, Request, read_page},
};

/// More VA numbers than this, read one by one, cost more requests than a day of their list.
const FEW: usize = 5;
/// After this many pages that are all too new, the first that is not is searched for.
const SEARCH_AFTER: u32 = 4;
/// In `audit_asks`.
const THE_LIST: &str = "";

pub struct List<'a> {
    run: &'a Running<'a>,
    pub channel: AccountChannel,
    pub known: Coverage<'a>,
    /// Readings that were stopped on their way.
    unfinished: Vec<Stretch>,
    /// It may well not be offered to this account.
    is_incidental: bool,
    has_failed: bool,
    /// The first request that went unanswered. No more are made.
    pub miss: Option<Miss>,
    ignores_numbers: bool,
    /// Entries of these days with no reference or no time.
    pub skipped: usize,
}

impl<'a> List<'a> {
    pub async fn open(
        run: &'a Running<'a>,
        channel: AccountChannel,
        is_incidental: bool,
    ) -> sqlx::Result<Self> {
        let (days, mut known) = (run.days.span(), run.knowing_nothing(channel.kind));
        let (stretches, followed, asks) = (run.auditor.db)
            .run(async |conn| {
                Ok((
                    readings::stretches(conn, &channel, run.turn.began_at - LIST_RETENTION).await?,
                    lists::progress(conn, &channel).await?.spans,
                    readings::asks(conn, &channel, &[THE_LIST.into()]).await?,
                ))
            })
            .await?;
        let (finished, mut unfinished): (Vec<_>, Vec<_>) =
            stretches.into_iter().partition(|it| it.is_finished);
        unfinished.retain(|_| !run.rereads);
        let mut skipped = 0;
        for Stretch { span, began_at, skipped: count, .. } in finished {
            known.add(span, began_at, began_at >= run.turn.lately);
            if span.from < days.to && days.from < span.to {
                skipped = skipped.max(count.unsigned_abs() as usize);
            }
        }
        followed.into_iter().for_each(|span| known.add(span, span.to, false));
        let has_failed = asks.get(THE_LIST).is_some_and(|ask| ask.failed);
        Ok(Self {
            run,
            channel,
            known,
            unfinished,
            is_incidental,
            has_failed,
            miss: None,
            ignores_numbers: false,
            skipped,
        })
    }

    pub fn is_not_offered(&self) -> bool {
        self.is_incidental
            && matches!(&self.miss, Some(Miss::Fault(fault)) if is_no_such_list(fault))
    }

    /// Reads the run's days, and again the part of them that has many unfinished entries.
    pub async fn read_days(&mut self) -> sqlx::Result<()> {
        let (Running { auditor, days, .. }, channel) = (self.run, self.channel.clone());
        self.read(self.run.with_margin(), |known| &known.whole).await?;
        let census = async |conn: &mut _| entries::census(conn, &channel, days.span()).await;
        let census = auditor.db.run(census).await?;
        if let Some((from, to)) = census.unfinished_from.zip(census.unfinished_to)
            && census.unfinished > 2 + census.entries / i64::from(PAGE_SIZE / 2)
        {
            self.read(Span { from, to }, |known| &known.fresh).await?;
        }
        if !census.unnamed.is_empty() {
            let name = async |conn: &mut _| {
                entries::name_by_id(conn, &channel, &auditor.default_account).await?;
                entries::census(conn, &channel, days.span()).await
            };
            self.known.unnamed = auditor.db.run(name).await?.unnamed;
        }
        Ok(())
    }

    /// A list that ignores the filter for one number would only repeat what has been read.
    pub fn can_learn(&self, want: Want) -> bool {
        match want {
            Want::Entries(span) if self.ignores_numbers => {
                self.known.whole.first_gap(span).is_some()
            }
            _ => true,
        }
    }

    /// Returns whether the order's payment, if it came in its first day, is now in our copy.
    pub async fn read_window_of(&mut self, order: &OrderRecord) -> sqlx::Result<bool> {
        let window = self.known.listed_part(order, Duration::ZERO);
        let window = window.until(Some(window.from + DAY));
        if self.known.whole.first_gap(window).is_some() {
            self.read_for([(order.reference.as_str(), window)].into(), BTreeSet::new()).await?;
        }
        Ok(self.miss.is_none())
    }

    /// Reads what some references want: their entries in a span, or one entry `again`. Returns those
    /// that it has read by their number.
    pub async fn read_for<'r>(
        &mut self,
        mut spans: BTreeMap<&'r str, Span>,
        again: BTreeSet<(Time, &'r str)>,
    ) -> sqlx::Result<Vec<&'r str>> {
        let (days, mut read) = (self.run.so_far(), Vec::new());
        let adjacent = Span { from: days.from - DAY, to: days.to + DAY };
        let gaps = spans.values().filter_map(|span| {
            self.known.whole.first_gap(Span {
                from: span.from.max(adjacent.from),
                to: span.to.min(adjacent.to),
            })
        });
        let (gaps, by_number) = (Vec::from_iter(gaps), self.channel.kind.lists_by_number());
        if gaps.len() > if by_number && !self.ignores_numbers { FEW } else { 1 } {
            // What these show may answer the rest.
            let hull = gaps.into_iter().reduce(Span::hull).unwrap_or(days);
            return self.read(hull, |known| &known.whole).await.map(|()| read);
        }
        for (at, reference) in again {
            let moment = Span { from: at, to: at };
            if by_number && !self.ignores_numbers {
                spans.entry(reference).and_modify(|it| *it = it.hull(moment)).or_insert(moment);
            } else {
                // The payout list has no filter, so one reading had best take in all of the days.
                let span = if self.channel.kind.is_payout() { days.hull(moment) } else { moment };
                self.read(span, |known| &known.fresh).await?;
            }
        }
        for (reference, span) in spans {
            if !by_number || self.ignores_numbers {
                self.read(span, |known| &known.whole).await?;
                continue;
            }
            let Span { from, to } = span.hull(days);
            let goal =
                Goal::Number { number: Number::new(reference), from: from - SKEW, to: Some(to) };
            if self.read_to_the_end(Reading::begin(goal, self.run.turn.began_at), None).await? {
                read.push(reference);
            }
        }
        Ok(read)
    }

    /// Reads whatever of `wanted` is not among the spans that `have` picks.
    pub async fn read(
        &mut self,
        wanted: Span,
        have: for<'c> fn(&'c Coverage) -> &'c Spans,
    ) -> sqlx::Result<()> {
        while let Some(gap) = have(&self.known).first_gap(wanted).filter(|_| self.miss.is_none()) {
            self.read_stretch(gap).await?;
        }
        Ok(())
    }

    async fn read_stretch(&mut self, gap: Span) -> sqlx::Result<()> {
        let (db, channel) = (&self.run.auditor.db, self.channel.clone());
        let resumable = self
            .unfinished
            .iter()
            .rposition(|it| it.span.from <= gap.from && gap.from < it.span.to);
        let (id, span, reading) = match resumable.map(|at| self.unfinished.remove(at)) {
            Some(Stretch { id, span, reading: Some(reading), .. }) => (id, span, reading),
            _ => {
                let begin = async |conn: &mut _| {
                    let asked = Span { from: gap.from - SKEW, to: gap.to + SKEW };
                    let reading = Reading::begin(Goal::Again(asked), clock::now(conn).await?);
                    Ok((readings::begin(conn, &channel, gap, &reading).await?, gap, reading))
                };
                db.run(begin).await?
            }
        };
        let began_at = reading.began_at;
        if self.read_to_the_end(reading, Some((id, span))).await? {
            self.known.add(span, began_at, began_at >= self.run.turn.lately);
        }
        Ok(())
    }

    /// Returns whether it is whole. A `stretch` has its place noted after each page, for a later run.
    async fn read_to_the_end(
        &mut self,
        mut reading: Reading,
        stretch: Option<(i64, Span)>,
    ) -> sqlx::Result<bool> {
        let (run, channel, mut too_new) = (self.run, self.channel.clone(), 0);
        while let Some(mut page) = self.fetch(&reading).await? {
            let number = reading.query().number;
            if number.is_some_and(|number| page.entries.iter().any(|it| it.reference != *number)) {
                self.ignores_numbers = true;
                break;
            }
            let mut next = match reading.after(&page.summary(None)) {
                Step::Next(next) => Some(next),
                Step::Done { .. } => None,
                Step::Short(shortfall) => {
                    self.miss = Some(Miss::Short(shortfall));
                    Some(Reading::begin(reading.goal.clone(), reading.began_at))
                }
            };
            let mut skipped = 0;
            if let Some((_, span)) = stretch {
                too_new = if is_too_new(&page, span) { too_new + 1 } else { 0 };
                if let Some(rest) = next.take_if(|_| too_new == SEARCH_AFTER && self.miss.is_none())
                {
                    next = Some(
                        rest.skip_to(self.last_too_new(&reading, span, page.pages).await? + 1),
                    );
                }
                let near = Span { from: span.from - OVERLAP, to: span.to + OVERLAP };
                skipped = page.unreadable
                    + page.entries.iter().filter(|it| it.listed_at.is_none()).count();
                page.entries.retain(|entry| entry.listed_at.is_none_or(|at| near.contains(at)));
                self.skipped += skipped;
            }
            let store = run.auditor.db.atomically(async |conn| {
                run.store(conn, &channel, &page.entries, reading.began_at).await?;
                match stretch {
                    Some((id, _)) => readings::advance(conn, id, next.as_ref(), skipped).await,
                    None => Ok(()),
                }
            });
            store.await?;
            let Some(next) = next else { return Ok(true) };
            reading = next;
        }
        Ok(false)
    }

    /// The last page that is seen to be all too new, given that `reading`'s is. New entries only
    /// push others on to later pages, so none can hide before it.
    async fn last_too_new(
        &mut self,
        reading: &Reading,
        span: Span,
        pages: Option<u64>,
    ) -> sqlx::Result<u32> {
        let (mut low, mut high) = (reading.page, pages.and_then(|pages| u32::try_from(pages).ok()));
        let mut probe = reading.clone();
        while high.is_none_or(|high| low + 1 < high) && low < 1 << 20 {
            probe.page = high.map_or(low * 2, |high| low.midpoint(high).min(low * 2));
            match self.fetch(&probe).await? {
                Some(page) if is_too_new(&page, span) => low = probe.page,
                Some(_) => high = Some(probe.page),
                None => break,
            }
        }
        Ok(low)
    }

    async fn fetch(&mut self, reading: &Reading) -> sqlx::Result<Option<Page>> {
        let (Running { auditor, asker, .. }, channel) = (self.run, &self.channel);
        if self.miss.is_some() {
            return Ok(None);
        }
        let AccountChannel { kind, account } = channel;
        self.run.tell(format!("reading the {kind} list of {account}, page {}", reading.page));
        let result = match Request::page(channel, &reading.query()) {
            Ok(request) => {
                let question = Question {
                    channel,
                    reference: None,
                    request: &request,
                    has_failed: self.has_failed,
                };
                let read = |reply: &_| read_page(reply, *kind, reading.page);
                asker
                    .ask(question, read, |fault| self.is_incidental && is_no_such_list(fault))
                    .await?
            }
            Err(why) => Err(Miss::Unaskable(why)),
        };
        let failed = matches!(result, Err(Miss::Fault(_)));
        if failed != self.has_failed && (failed || result.is_ok()) {
            auditor
                .db
                .run(async |conn| readings::note_ask(conn, channel, THE_LIST, failed).await)
                .await?;
            self.has_failed = failed;
        }
        Ok(result.map_err(|miss| self.miss = Some(miss)).ok())
    }
}

fn is_too_new(page: &Page, span: Span) -> bool {
    page.earliest().is_some_and(|at| at > span.to + OVERLAP)
}

fn is_no_such_list(fault: &Fault) -> bool {
    matches!(
        fault,
        Fault::Forbidden(_) | Fault::AccountRefused(_) | Fault::NoRoute(_) | Fault::NotFound(_)
    )
}
