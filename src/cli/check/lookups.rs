//! Looks a source's paid rows up at Singapay, for a few requests in all.

use tokio::time::{Instant, sleep_until};

use super::gateway::Session;
use crate::{
    model::{
        channel::AccountChannel,
        kind::VaRoute,
        mapping::{SampleResult, SampleRow},
        schedule::MIN_POLL_INTERVAL,
        transaction::{AccountId, Polling},
    },
    singapay::{AfterFault, Fault, Request, RouteSearch, look_up, read_answer, read_page},
};

const MOST_REQUESTS: usize = 10;

pub struct Lookups<'a> {
    session: Session<'a>,
    default_account: &'a AccountId,
    requests_left: usize,
    /// The daemon, or an earlier `check`, may have asked about a row just before it was read.
    inquire_from: Instant,
    va_route: Option<VaRoute>,
}

impl<'a> Lookups<'a> {
    pub fn new(session: Session<'a>, default_account: &'a AccountId, read_at: Instant) -> Self {
        let (requests_left, inquire_from) = (MOST_REQUESTS, read_at + MIN_POLL_INTERVAL);
        Self { session, default_account, requests_left, inquire_from, va_route: None }
    }

    pub fn is_spent(&self) -> bool {
        self.requests_left == 0
    }

    pub fn can_ask_about(&self, row: &SampleRow) -> bool {
        self.session.can_ask_about(&self.account(row))
    }

    /// Takes the first of `rows`, which are of one kind, and any others that the same pages answer
    /// for. A row of which Singapay says nothing either way is left out of the result.
    pub async fn next(
        &mut self,
        rows: &mut Vec<SampleRow>,
    ) -> Result<Vec<(SampleRow, SampleResult)>, Fault> {
        let first = rows.remove(0);
        let (kind, account) = (first.terms.kind, self.account(&first));
        if !kind.is_invoice() {
            let finding = self.inquire(&first, &account).await?;
            return Ok(Vec::from_iter(finding.map(|finding| (first, finding))));
        }
        let is_on_the_same_pages = |row: &mut SampleRow| {
            self.account(row) == account
                && (!kind.lists_by_number() || row.terms.number() == first.terms.number())
        };
        let others = Vec::from_iter(rows.extract_if(.., is_on_the_same_pages));
        let channel = AccountChannel { kind, account };
        look_up(&channel, [vec![first], others].concat(), async |request, page| {
            self.requests_left = self.requests_left.checked_sub(1)?;
            let reply = self.session.ask(&channel.account, request).await;
            Some(reply.and_then(|reply| read_page(&reply, kind, page)))
        })
        .await
    }

    fn account(&self, row: &SampleRow) -> AccountId {
        row.terms.account_or(self.default_account)
    }

    async fn inquire(
        &mut self,
        row: &SampleRow,
        account: &AccountId,
    ) -> Result<Option<SampleResult>, Fault> {
        let mut search = RouteSearch::new(row.terms.kind, self.va_route, &Polling::default());
        let mut not_before = self.inquire_from;
        loop {
            let Ok(request) = Request::inquiry(&row.terms, account, search.route()) else {
                return Ok(Some(SampleResult::Unknown));
            };
            if self.is_spent() {
                return Ok(None);
            }
            sleep_until(not_before).await;
            self.requests_left -= 1;
            let reply = self.session.ask(account, &request).await;
            let fault = match reply.and_then(|reply| read_answer(&reply, &row.terms)) {
                Ok(answer) => {
                    self.va_route = search.proven().or(self.va_route);
                    return Ok(row.by_answer(&answer));
                }
                Err(fault) => fault,
            };
            match search.after(&fault) {
                AfterFault::TryOther(next) => search = next,
                AfterFault::NotFound => return Ok(Some(SampleResult::Unknown)),
                AfterFault::Failed => return Err(fault),
            }
            not_before = Instant::now() + MIN_POLL_INTERVAL;
        }
    }
}
