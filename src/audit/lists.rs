//! Brings our copy of one list up to what a run needs of it.

use super::{
    asking::{Miss, Question},
    rules::{Knowledge, Spans},
    run::Running,
    store::{
        entries,
        readings::{self, Stretch},
    },
};
use crate::{
    books::lists,
    db::clock,
    model::{
        channel::AccountChannel,
        entry::Number,
        margins::SKEW,
        reading::{Goal, PAGE_SIZE, Reading, Step},
        span::{LIST_RETENTION, OVERLAP, Span},
    },
    singapay::{Fault, Page, Request, read_page},
};

/// After this many pages that are all too new, the first that is not is searched for.
const SEARCH_AFTER: u32 = 4;
/// In `audit_asks`.
const THE_LIST: &str = "";

pub struct List<'a> {
    run: &'a Running<'a>,
    pub channel: AccountChannel,
    pub known: Knowledge,
    /// Readings that were stopped on their way.
    unfinished: Vec<Stretch>,
    /// It may well not be offered to this account.
    is_incidental: bool,
    has_failed: bool,
    /// The first request that went unanswered. No more are made.
    pub miss: Option<Miss>,
    pub ignores_numbers: bool,
    /// Entries of these days with no reference or no time.
    pub skipped: usize,
}

impl<'a> List<'a> {
    pub async fn open(
        run: &'a Running<'a>,
        channel: AccountChannel,
        is_incidental: bool,
    ) -> sqlx::Result<Self> {
        let (days, mut known) = (run.days.span(), run.knowing_nothing());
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
        for span in followed.into_iter().filter(|_| !run.rereads) {
            known.add_followed(span);
        }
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

    /// Reads whatever of `wanted` is not among the spans that `have` picks.
    pub async fn read(&mut self, wanted: Span, have: fn(&Knowledge) -> &Spans) -> sqlx::Result<()> {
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
        let (id, span, mut reading) = match resumable.map(|at| self.unfinished.remove(at)) {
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
        let mut too_new = 0;
        loop {
            let Some(mut page) = self.fetch(&reading).await? else { return Ok(()) };
            let mut next = match reading.after(&page.summary(None)) {
                Step::Next(next) => Some(next),
                Step::Done { .. } => None,
            };
            too_new = if is_too_new(&page, span) { too_new + 1 } else { 0 };
            if let Some(next) = next.as_mut().filter(|_| too_new == SEARCH_AFTER) {
                next.page = self.last_too_new(&reading, span, page.pages).await? + 1;
            }
            let near = Span { from: span.from - OVERLAP, to: span.to + OVERLAP };
            let skipped =
                page.unreadable + page.entries.iter().filter(|it| it.listed_at.is_none()).count();
            page.entries.retain(|entry| entry.listed_at.is_none_or(|at| near.contains(at)));
            self.skipped += skipped;
            db.atomically(async |conn| {
                entries::store(conn, &channel, &page.entries, reading.began_at).await?;
                readings::advance(conn, id, next.as_ref(), skipped).await
            })
            .await?;
            match next {
                Some(next) => reading = next,
                None => break,
            }
        }
        self.known.add(span, reading.began_at, reading.began_at >= self.run.turn.lately);
        Ok(())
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

    /// Returns whether all of the number's entries in `span` were read.
    pub async fn read_number(&mut self, number: &Number, span: Span) -> sqlx::Result<bool> {
        let (db, channel) = (&self.run.auditor.db, self.channel.clone());
        let goal =
            Goal::Number { number: number.clone(), from: span.from - SKEW, to: Some(span.to) };
        let mut reading = Reading::begin(goal, self.run.turn.began_at);
        while let Some(page) = self.fetch(&reading).await? {
            if page.entries.iter().any(|entry| entry.reference != *number) {
                self.ignores_numbers = true;
                break;
            }
            let store = async |conn: &mut _| {
                entries::store(conn, &channel, &page.entries, reading.began_at).await
            };
            db.atomically(store).await?;
            match reading.after(&page.summary(None)) {
                Step::Next(next) => reading = next,
                Step::Done { .. } => return Ok(true),
            }
        }
        Ok(false)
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
    matches!(fault, Fault::Forbidden(_) | Fault::NoRoute(_) | Fault::NotFound(_))
}
