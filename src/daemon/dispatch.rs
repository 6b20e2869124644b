//! Decides what the next slots of the budget are spent on, claims it, and starts it.

use std::{rc::Rc, sync::Arc, time::Duration};

use strum::VariantArray;
use tokio::{
    task::spawn_local,
    time::{Instant, sleep_until, timeout_at},
};
use tokio_util::sync::CancellationToken;

use super::{
    gateway::Keyring,
    inquiry::Inquiries,
    lists::{Lists, WORTH_A_LIST},
    postgres::Postgres,
    schedule::{InFlightLimit, LEAD, Pacer, SEND_WINDOW},
    signals::{Wakeup, rest},
};
use crate::{
    config::{Policies, Singapay},
    domain::{Time, kind::Kind, pause::AccountChannel},
    observe::{Health, Loop, Metrics},
    store::{
        self,
        lists::WaitingList,
        queue::{self, Claim, ClaimCursor, ClaimFilter, DueRows, LeaseTerms},
    },
};

/// How long one look at the queue is acted on, and the longest sleep: the slow poll that covers a
/// lost notification.
const TURN: Duration = Duration::from_secs(1);
/// After this many turns under a backlog, rows that came due behind the sweep get their chance.
const LONGEST_SWEEP: u8 = 5;
/// The longest-due rows get one slot in this many, however many young rows are due.
const OLDEST_SHARE: usize = 4;

pub struct Dispatch {
    pub db: Postgres,
    pub pacer: Rc<Pacer>,
    pub in_flight: Rc<InFlightLimit>,
    pub keyring: Rc<Keyring>,
    pub inquiries: Rc<Inquiries>,
    pub lists: Rc<Lists>,
    pub singapay: Singapay,
    pub policies: Rc<Policies>,
    pub wakeup: Wakeup,
    pub health: Arc<Health>,
    pub metrics: Arc<Metrics>,
    pub stop: CancellationToken,
}

impl Dispatch {
    pub async fn run(self) {
        let mut dispatcher = Dispatcher::new(&self, None);
        while !self.stop.is_cancelled() {
            match dispatcher.turn().await {
                Ok(Turn::Busy) => {}
                Ok(Turn::Idle(span)) => {
                    _ = self.stop.run_until_cancelled(self.wakeup.wait(span)).await
                }
                Err(error) => {
                    self.db.complain("claiming", &error);
                    rest(&self.stop, TURN / 2).await;
                }
            }
        }
    }

    /// Returns when all that was due by `due_by` has been asked and stored, or is paused.
    pub async fn run_once(&self, due_by: Time) -> sqlx::Result<()> {
        let mut dispatcher = Dispatcher::new(self, Some(due_by));
        while !self.stop.is_cancelled() {
            let nothing_in_flight = self.in_flight.taken() == 0;
            match dispatcher.turn().await? {
                Turn::Idle(_) if nothing_in_flight => break,
                Turn::Idle(_) => self.wakeup.wait(TURN / 20).await,
                Turn::Busy => {}
            }
        }
        Ok(())
    }
}

enum Turn {
    Busy,
    Idle(Duration),
}

struct Dispatcher<'a> {
    ctx: &'a Dispatch,
    lease: LeaseTerms,
    due_by: Option<Time>,
    budget_opens: Instant,
    cursor: ClaimCursor,
    /// Turns since the sweep among the longest-due rows began.
    sweep_turns: u8,
    /// Slots spent since the longest-due rows last had their share.
    owed_to_oldest: usize,
    /// Lists and rows take turns, so that neither a long reading nor a backlog starves the other.
    page_went_last: bool,
}

/// What one look at the queue found, less what has been claimed since.
struct Work {
    filter: ClaimFilter,
    outlook: DueRows,
    lists: Vec<WaitingList>,
    rows: bool,
    young_rows: bool,
}

impl<'a> Dispatcher<'a> {
    fn new(ctx: &'a Dispatch, due_by: Option<Time>) -> Self {
        let lease = LeaseTerms {
            spacing: ctx.singapay.rate_limit.spacing(),
            lead: LEAD,
            length: SEND_WINDOW + ctx.singapay.timeout,
            intervals: Kind::VARIANTS
                .iter()
                .map(|kind| (*kind, ctx.policies.interval(*kind)))
                .collect(),
        };
        Self {
            ctx,
            lease,
            due_by,
            budget_opens: Instant::now(),
            cursor: ClaimCursor::default(),
            sweep_turns: 0,
            owed_to_oldest: 0,
            page_went_last: false,
        }
    }

    async fn turn(&mut self) -> sqlx::Result<Turn> {
        let ctx = self.ctx;
        ctx.health.beat(Loop::Dispatch);
        let Some(mut work) = self.look().await? else { return Ok(Turn::Idle(TURN / 2)) };
        self.sweep_turns = (self.sweep_turns + 1) % LONGEST_SWEEP;
        self.cursor = if self.sweep_turns == 0 {
            ClaimCursor::default()
        } else {
            self.cursor.among_the_oldest()
        };
        let ends = Instant::now() + TURN;
        let mut started = 0;
        while work.rows || work.outlook.probe || !work.lists.is_empty() {
            let turn = timeout_at(ends, self.wait_for_slots());
            let Some(Ok(in_flight)) = ctx.stop.run_until_cancelled(turn).await else {
                return Ok(Turn::Busy);
            };
            if Instant::now() >= ends
                || ctx.keyring.usable().as_ref() != Some(&work.filter.accounts)
            {
                return Ok(Turn::Busy);
            }
            let page = if (work.rows || work.outlook.probe) && self.page_went_last {
                None
            } else {
                work.lists.pop()
            };
            self.page_went_last = page.is_some();
            started += match page {
                Some(list) => self.claim_page(list, &mut work).await?,
                None if work.outlook.probe => self.claim_probe(&mut work).await?,
                None => self.claim_rows(&mut work, in_flight).await?,
            };
        }
        if started > 0 {
            return Ok(Turn::Busy);
        }
        let until_next = work.outlook.next_at.and_then(|at| (at - work.outlook.now).to_std().ok());
        // Rows that are due and yet could not be claimed are locked, and may be free in a moment.
        let longest = if work.outlook.due > 0 { TURN / 5 } else { TURN };
        Ok(Turn::Idle(until_next.map_or(longest, |span| span.min(longest))))
    }

    /// `None` while no credential can be used.
    async fn look(&self) -> sqlx::Result<Option<Work>> {
        let ctx = &self.ctx;
        let Some(accounts) = ctx.keyring.usable() else { return Ok(None) };
        let mut filter = ClaimFilter {
            default_account: ctx.singapay.default_account.clone(),
            accounts,
            listed: Vec::new(),
            due_by: self.due_by,
        };
        let (mut lists, mut outlook) = ctx
            .db
            .queue
            .run(async |conn| {
                let lists = store::lists::awaited(
                    conn,
                    &filter,
                    ctx.policies.interval(Kind::Qris),
                    WORTH_A_LIST,
                )
                .await?;
                let listed = lists.iter().filter(|list| {
                    list.kind == Kind::Qris && (list.under_way || list.leased || wants_page(list))
                });
                filter.listed = listed.map(|list| list.account_id.clone()).collect();
                Ok((
                    lists,
                    queue::peek(
                        conn,
                        &filter,
                        ctx.pacer.batch().min(ctx.singapay.max_in_flight) + 1,
                    )
                    .await?,
                ))
            })
            .await?;
        ctx.db.answered();
        ctx.inquiries.va_route.set(outlook.va_route.or(ctx.inquiries.va_route.get()));

        let times = lists.iter().flat_map(|list| [Some(list.due_at), list.next_page_at]).flatten();
        outlook.next_at = times.filter(|at| *at > outlook.now).chain(outlook.next_at).min();
        lists.retain(wants_page);
        lists.sort_by_key(|list| std::cmp::Reverse(list.next_page_at));
        Ok(Some(Work { rows: outlook.due > 0, young_rows: true, filter, outlook, lists }))
    }

    /// Returns how many requests could be sent.
    async fn wait_for_slots(&self) -> usize {
        let opens = self.budget_opens.max(self.ctx.pacer.held_until());
        if opens > Instant::now() {
            sleep_until(opens).await;
        }
        self.ctx.in_flight.free(self.ctx.pacer.batch()).await
    }

    async fn claim_rows(&mut self, work: &mut Work, most: usize) -> sqlx::Result<usize> {
        // When everything that is due fits, there is nothing to choose.
        let contested = work.young_rows && work.outlook.due > most;
        let young = if contested {
            most.saturating_sub((self.owed_to_oldest + most) / OLDEST_SHARE)
        } else {
            0
        };
        let asked = Instant::now();
        let claim = self
            .ctx
            .db
            .queue
            .run(async |conn| {
                queue::claim(conn, &work.filter, &self.lease, &mut self.cursor, most, young).await
            })
            .await?;
        let taken = claim.young.len() + claim.oldest.len();
        if claim.slots.open {
            work.rows = taken == most;
            if !work.rows {
                self.cursor = ClaimCursor::default();
            }
            work.young_rows &= claim.young.len() == young;
            self.owed_to_oldest = (self.owed_to_oldest + taken)
                .saturating_sub(claim.oldest.len() * OLDEST_SHARE)
                .min(OLDEST_SHARE * 2);
        }
        tracing::debug!(
            event = "claimed",
            rows = taken,
            micros = asked.elapsed().as_micros() as u64
        );
        Ok(self.start(claim, asked, false))
    }

    async fn claim_probe(&mut self, work: &mut Work) -> sqlx::Result<usize> {
        let asked = Instant::now();
        let claim = self
            .ctx
            .db
            .queue
            .run(async |conn| queue::claim_probe(conn, &work.filter, &self.lease).await)
            .await?;
        work.outlook.probe = !claim.slots.open;
        Ok(self.start(claim, asked, true))
    }

    fn start(&mut self, claim: Claim, asked: Instant, probe: bool) -> usize {
        let ctx = &self.ctx;
        let taken = claim.young.len() + claim.oldest.len();
        self.budget_opens = ctx.pacer.reopens(claim.slots, asked, taken);
        let permits = std::iter::from_fn(|| ctx.in_flight.take());
        for ((row, index), permit) in
            claim.young.into_iter().chain(claim.oldest).zip(0..).zip(permits)
        {
            let slot = ctx.pacer.slot(claim.slots, asked, index, probe);
            let lag = row
                .polling
                .next_check_at
                .and_then(|due_at| (claim.slots.now - due_at).to_std().ok());
            ctx.metrics.picked_up(lag.unwrap_or_default());
            spawn_local(ctx.inquiries.clone().check(row, slot, permit));
        }
        taken
    }

    async fn claim_page(&mut self, list: WaitingList, work: &mut Work) -> sqlx::Result<usize> {
        let ctx = &self.ctx;
        let channel = AccountChannel { kind: list.kind, account: list.account_id.clone() };
        let interval = ctx.policies.interval(channel.kind);
        let plan = if list.under_way {
            None
        } else {
            ctx.lists.planner.next(&channel, list.reader).await?
        };
        if plan.is_none() && !list.under_way {
            return Ok(0);
        }
        let asked = Instant::now();
        let (slots, page) = ctx
            .db
            .queue
            .run(async |conn| {
                store::lists::claim(conn, &channel, list.reader, &self.lease, interval).await
            })
            .await?;
        self.budget_opens = ctx.pacer.reopens(slots, asked, usize::from(page.is_some()));
        if !slots.open {
            work.lists.push(list);
            self.page_went_last = false;
        }
        let Some((page, permit)) = page.zip(ctx.in_flight.take()) else { return Ok(0) };
        self.owed_to_oldest += 1;
        let slot = ctx.pacer.slot(slots, asked, 0, page.probe);
        spawn_local(ctx.lists.clone().read(page, plan, slot, permit));
        Ok(1)
    }
}

fn wants_page(list: &WaitingList) -> bool {
    let wants_round = match list.kind {
        Kind::Qris => list.due && list.soon >= WORTH_A_LIST,
        _ => list.due || list.pending && list.read_before,
    };
    list.free && (list.under_way || wants_round && !list.done)
}
