//! One look at all the work that waits for a request, with each piece put in its class.

use sqlx::PgConnection;

use crate::{
    config::Policies,
    gateway::{
        priority::{Candidate, Class, DueRows, FRESH_FOR},
        store::{
            pauses::{self, ActivePause, PauseId},
            waiting::{self, ClaimFilter, WaitingList},
        },
    },
    model::{
        Time,
        channel::AccountChannel,
        kind::VaRoute,
        pause::{Accounts, Scope},
        reading::{Reader, Reading},
        transaction::AccountId,
    },
};

/// What a [`Candidate`] stands for.
#[derive(Clone)]
pub enum Work {
    Page {
        channel: AccountChannel,
        reader: Reader,
        under_way: bool,
    },
    /// One of the channel's rows.
    Probe(AccountChannel),
}

/// What the look found, less what has been claimed since.
pub struct Waiting {
    pub rows: DueRows,
    /// Counted only as far as one claim could take, and one more.
    pub row_count: usize,
    pub filter: ClaimFilter,
    pub known_pauses: Vec<PauseId>,
    /// These two go in step.
    pub candidates: Vec<Candidate>,
    pub work: Vec<Work>,
    pub due_by: Option<Time>,
    pub now: Time,
    /// When something more comes due.
    pub next_at: Option<Time>,
    pub va_route: Option<VaRoute>,
}

pub struct Look<'a> {
    pub default_account: &'a AccountId,
    pub policies: &'a Policies,
    /// Those whose credentials can be used now.
    pub accounts: &'a Accounts,
    /// For `run --once`, which ends when all that was due by then is done.
    pub due_by: Option<Time>,
    pub largest_claim: usize,
}

impl Look<'_> {
    pub async fn take(&self, conn: &mut PgConnection) -> sqlx::Result<Waiting> {
        let mut lists = waiting::lists(conn, self.default_account, self.policies).await?;
        lists.retain(|list| self.accounts.contains(&list.channel.account));
        // The clock is read second, or a list that was released just now would seem to be resting.
        let (pauses, now) = pauses::all_and_now(conn).await?;
        let mut channels = match pauses.is_empty() {
            true => Vec::new(),
            false => waiting::due_channels(conn, self.default_account, self.due_by).await?,
        };
        channels.retain(|it| !it.kind.is_invoice() && self.accounts.contains(&it.account));

        let filter = self.filter(&pauses, &lists, now);
        // If every row that is due is paused, a search for another would read them all.
        let any_open = pauses.is_empty() || channels.iter().any(|it| on(it, &pauses).is_empty());
        let most = if any_open { self.largest_claim + 1 } else { 0 };
        let rows = waiting::rows(conn, &filter, most).await?;

        let times = lists.iter().flat_map(|list| [Some(list.due_at), list.next_page_at]).flatten();
        let times = times.chain(pauses.iter().map(|active| active.probe_at));
        let next_at = times.filter(|at| *at > now).chain(rows.next_at).min();

        lists.retain(|list| self.wants_page(list, now));
        channels.retain(|channel| lists.iter().all(|list| list.channel != *channel));
        let (candidates, work) =
            classify(lists, channels, &pauses, now, self.due_by).into_iter().unzip();
        Ok(Waiting {
            rows: DueRows { fresh: rows.fresh, background: rows.background },
            row_count: rows.count,
            filter,
            known_pauses: pauses.iter().map(|active| active.id).collect(),
            candidates,
            work,
            due_by: self.due_by,
            now,
            next_at,
            va_route: rows.va_route,
        })
    }

    /// Leaves out the rows that are paused, and those that their list is about to answer.
    fn filter(&self, pauses: &[ActivePause], lists: &[WaitingList], now: Time) -> ClaimFilter {
        let scopes = || pauses.iter().map(|active| &active.pause.scope);
        let whole_accounts = scopes().filter(|scope| scope.kind.is_none());
        let open =
            whole_accounts.fold(self.accounts.clone(), |open, it| open.without(&it.accounts));
        let mut filter = ClaimFilter::new(self.default_account, &open, self.due_by);
        scopes().flat_map(Scope::channels).for_each(|channel| filter.hold(&channel, Time::MAX_UTC));

        for list in lists.iter().filter(|list| !list.channel.kind.is_invoice()) {
            let being_read = list.reading.is_some() || list.leased && list.next_page_at > Some(now);
            // A reading that has gone on for a while is among old rows, and holds no fresh one.
            let interval = self.policies.interval(list.channel.kind);
            let is_long = list.reading.as_ref().is_some_and(|it| it.began_at + interval <= now);
            if being_read || self.wants_page(list, now) {
                filter.hold(&list.channel, if is_long { now - FRESH_FOR } else { Time::MAX_UTC });
            }
        }
        filter
    }

    fn wants_page(&self, list: &WaitingList, now: Time) -> bool {
        let due = list.due_at <= self.due_by.map_or(now, |by| by.min(now));
        let wants_round = match list.channel.kind.is_invoice() {
            true => due || list.has_pending_row && list.looked_at.is_some(),
            false => due && list.is_worth_a_shortcut,
        };
        let done =
            list.reader == Reader::Head && self.due_by.is_some() && list.looked_at >= self.due_by;
        list.next_page_at <= Some(now) && (list.reading.is_some() || wants_round && !done)
    }
}

fn on<'a>(channel: &AccountChannel, pauses: &'a [ActivePause]) -> Vec<&'a ActivePause> {
    pauses.iter().filter(|active| active.pause.scope.covers(channel)).collect()
}

/// A paused list or channel is a probe, once every pause on it is ready for one.
fn classify(
    lists: Vec<WaitingList>,
    channels: Vec<AccountChannel>,
    pauses: &[ActivePause],
    now: Time,
    due_by: Option<Time>,
) -> Vec<(Candidate, Work)> {
    let (mut classified, mut paused) = (Vec::new(), Vec::new());
    for list in lists {
        let candidate = Candidate {
            class: Class::of(list.fresh_since, now),
            began_at: list.fresh_since.unwrap_or_default(),
            due_at: list.next_page_at.unwrap_or(list.due_at),
            completes: list.reading.as_ref().is_some_and(Reading::is_nearly_done),
        };
        let pauses = on(&list.channel, pauses);
        let work = Work::Page {
            channel: list.channel,
            reader: list.reader,
            under_way: list.reading.is_some(),
        };
        if pauses.is_empty() {
            classified.push((candidate, work))
        } else {
            paused.push((pauses, work))
        }
    }
    paused.extend(channels.into_iter().map(|channel| (on(&channel, pauses), Work::Probe(channel))));
    // `run --once` probes each pause once. Among many, another would always be ready.
    let is_ready =
        |it: &&ActivePause| it.probe_at <= now && due_by.is_none_or(|by| it.probed_at < Some(by));
    paused.retain(|(pauses, _)| pauses.iter().all(is_ready));

    // A pause on everything is not tested with an account that is refused too, if another can be.
    let alone =
        Vec::from_iter(paused.iter().filter(|(all, _)| all.len() == 1).map(|(all, _)| all[0].id));
    paused.retain(|(all, _)| all.len() == 1 || all.iter().all(|it| !alone.contains(&it.id)));
    // The channels of one pause tie, and one that always fails must not always win.
    fastrand::shuffle(&mut paused);
    classified.extend(paused.into_iter().filter_map(|(pauses, work)| {
        let began_at = pauses.iter().map(|active| active.since).min()?;
        let due_at = pauses.iter().map(|active| active.probe_at).max()?;
        Some((Candidate { class: Class::Probe, began_at, due_at, completes: false }, work))
    }));
    classified
}

impl Waiting {
    pub fn is_empty(&self) -> bool {
        !self.rows.fresh && !self.rows.background && self.candidates.is_empty()
    }

    /// Takes a candidate off. A probe that was sent has put its pauses off, and others may share
    /// those, so all probes then wait for the next look.
    pub fn remove(&mut self, index: usize, sent: bool) {
        let probed = sent && self.candidates[index].class == Class::Probe;
        for at in (0..self.candidates.len()).rev() {
            if at == index || probed && self.candidates[at].class == Class::Probe {
                self.candidates.swap_remove(at);
                self.work.swap_remove(at);
            }
        }
    }
}
