//! Spends the budget: waits for slots, has `priority` say whose they are, and claims that.

use std::rc::Rc;

use strum::VariantArray;
use tokio::time::{Instant, sleep_until};
use tracing::debug;

use super::{
    in_flight::{InFlightLimit, InFlightPermit},
    pacer::{Pacer, RequestSlot},
    waiting::{Look, Waiting, Work},
};
use crate::{
    db::Db,
    gateway::{
        priority::{self, DueRows, Pick, RowOrder, Turns},
        store::claims::{self, Budget, ClaimCursor, LeaseTerms, PageLease, WantedRows},
    },
    model::{
        Time,
        channel::AccountChannel,
        pause::Accounts,
        reading::Reader,
        transaction::{AccountId, Transaction},
    },
};

/// After this many looks under a backlog, rows that came due behind the cursor get their chance.
const LOOKS_FOR_A_CURSOR: u8 = 5;

pub struct Scheduler {
    queue: Db,
    pacer: Rc<Pacer>,
    in_flight: Rc<InFlightLimit>,
    terms: LeaseTerms,
    default_account: AccountId,
    turns: Turns,
    budget_opens: Instant,
    /// By [`RowOrder`].
    cursors: [ClaimCursor; 3],
    /// Since the cursors were last reset.
    looks: u8,
}

/// A row or a page that is ours to request.
pub struct Claimed<T> {
    pub subject: T,
    pub slot: RequestSlot,
    pub permit: InFlightPermit,
}

/// What the next slots go to.
pub enum Next {
    /// A run of rows: the order that each is taken in, and the turns once it has been sent.
    Rows(Vec<(RowOrder, Turns)>),
    Other(Chosen, Work),
}

pub struct Chosen {
    index: usize,
    turns: Turns,
}

impl Scheduler {
    pub fn new(
        queue: Db,
        pacer: Rc<Pacer>,
        in_flight: Rc<InFlightLimit>,
        terms: LeaseTerms,
        default_account: AccountId,
    ) -> Self {
        Self {
            queue,
            pacer,
            in_flight,
            terms,
            default_account,
            turns: Turns::default(),
            budget_opens: Instant::now(),
            cursors: [None; 3],
            looks: 0,
        }
    }

    pub async fn look(
        &mut self,
        accounts: &Accounts,
        due_by: Option<Time>,
    ) -> sqlx::Result<Waiting> {
        self.looks = (self.looks + 1) % LOOKS_FOR_A_CURSOR;
        if self.looks == 0 {
            self.cursors = [None; 3];
        }
        // New rows appear among the youngest.
        self.cursors[RowOrder::YoungestFresh as usize] = None;
        let look = Look {
            default_account: &self.default_account,
            policies: &self.terms.policies,
            accounts,
            due_by,
            largest_claim: self.pacer.batch().min(self.in_flight.most()),
        };
        self.queue.run(async |conn| look.take(conn).await).await
    }

    /// Returns how many requests could be sent.
    pub async fn wait_for_slots(&self) -> usize {
        let opens = self.budget_opens.max(self.pacer.held_until());
        if opens > Instant::now() {
            sleep_until(opens).await;
        }
        self.in_flight.free(self.pacer.batch()).await
    }

    /// Rows that follow each other are claimed together, and anything else alone.
    pub fn next(&self, waiting: &Waiting, slots: usize) -> Next {
        let (mut run, mut turns) = (Vec::new(), self.turns);
        while let Some((pick, after)) =
            priority::next(turns, waiting.rows, &waiting.candidates).filter(|_| run.len() < slots)
        {
            match pick {
                Pick::Row(order) => run.push((order, after)),
                Pick::Candidate(index) if run.is_empty() => {
                    return Next::Other(
                        Chosen { index, turns: after },
                        waiting.work[index].clone(),
                    );
                }
                Pick::Candidate(_) => break,
            }
            turns = after;
        }
        Next::Rows(run)
    }

    pub async fn claim_rows(
        &mut self,
        waiting: &mut Waiting,
        run: &[(RowOrder, Turns)],
    ) -> sqlx::Result<Vec<Claimed<Transaction>>> {
        let any_class = waiting.row_count <= run.len();
        let (mut counts, cursors) = ([0; 3], if any_class { [None; 3] } else { self.cursors });
        for (order, _) in run {
            counts[if any_class { RowOrder::LongestDueBackground } else { *order } as usize] += 1;
        }
        let (filter, known_pauses) = (&waiting.filter, &waiting.known_pauses[..]);
        let wanted = WantedRows { filter, known_pauses, counts, cursors, any_class };
        let (asked, terms) = (Instant::now(), &self.terms);
        let (budget, claimed) =
            self.queue.run(async |conn| claims::rows(conn, terms, wanted).await).await?;
        let taken = claimed.rows.len();
        debug!(event = "claimed", rows = taken, micros = asked.elapsed().as_micros() as u64);

        if any_class && budget.open {
            waiting.rows = DueRows::default();
        } else if budget.open {
            self.cursors = claimed.cursors;
            for &order in RowOrder::VARIANTS
                .iter()
                .filter(|it| claimed.counts[**it as usize] < counts[**it as usize])
            {
                // More may have come due behind a cursor, so only a claim from the start proves
                // that there is none.
                let more = cursors[order as usize].is_some();
                self.cursors[order as usize] = None;
                match order {
                    RowOrder::YoungestFresh => waiting.rows.fresh = false,
                    RowOrder::LongestDueFresh => waiting.rows.fresh &= more,
                    RowOrder::LongestDueBackground => waiting.rows.background &= more,
                }
            }
        }
        if let Some((_, turns)) = run[..taken].last() {
            self.turns = *turns;
        }
        Ok(self.with_slots(claimed.rows, budget, asked, false))
    }

    pub async fn claim_probe(
        &mut self,
        waiting: &mut Waiting,
        chosen: Chosen,
        channel: &AccountChannel,
    ) -> sqlx::Result<Option<Claimed<Transaction>>> {
        let (asked, terms, default) = (Instant::now(), &self.terms, &self.default_account);
        let due_by = waiting.due_by;
        let claim = async |conn: &mut _| claims::probe(conn, terms, channel, default, due_by).await;
        let (budget, row) = self.queue.run(claim).await?;
        self.note(waiting, chosen, budget, row.is_some());
        Ok(self.with_slots(Vec::from_iter(row), budget, asked, true).pop())
    }

    pub async fn claim_page(
        &mut self,
        waiting: &mut Waiting,
        chosen: Chosen,
        channel: &AccountChannel,
        reader: Reader,
    ) -> sqlx::Result<Option<Claimed<PageLease>>> {
        let (asked, terms) = (Instant::now(), &self.terms);
        let claim = async |conn: &mut _| claims::page(conn, terms, channel, reader).await;
        let (budget, page) = self.queue.run(claim).await?;
        self.note(waiting, chosen, budget, page.is_some());
        let probe = page.as_ref().is_some_and(|page| page.probe);
        Ok(self.with_slots(Vec::from_iter(page), budget, asked, probe).pop())
    }

    /// A candidate that found the budget closed is still one.
    fn note(&mut self, waiting: &mut Waiting, chosen: Chosen, budget: Budget, claimed: bool) {
        if budget.open {
            waiting.remove(chosen.index, claimed);
        }
        if claimed {
            self.turns = chosen.turns;
        }
    }

    fn with_slots<T>(
        &mut self,
        subjects: Vec<T>,
        budget: Budget,
        asked: Instant,
        probe: bool,
    ) -> Vec<Claimed<T>> {
        self.budget_opens = self.pacer.reopens(budget, asked, subjects.len());
        let claimed = subjects.into_iter().zip(0..).map_while(|(subject, index)| {
            let slot = self.pacer.slot(budget, asked, index, probe);
            Some(Claimed { subject, slot, permit: self.in_flight.take()? })
        });
        claimed.collect()
    }
}

impl Chosen {
    /// For a list that turns out to need no page.
    pub fn pass_over(self, waiting: &mut Waiting) {
        waiting.remove(self.index, false);
    }
}
