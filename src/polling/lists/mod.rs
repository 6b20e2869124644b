//! Keeps our copy of Singapay's lists: reads one claimed page, stores it, and moves its reading on.
//! An invoice is not decided here: a page queues the numbers that it changes, for `settle`. Only
//! `shortcut` answers rows straight from a page.

mod pages;
mod plan;
mod shortcut;

use std::{rc::Rc, time::Duration};

use self::plan::Plan;
pub use self::{pages::Pages, plan::Planner, shortcut::Shortcut};
use crate::{
    books::lists,
    gateway::{
        self, Exchange, Gateway, Subject,
        schedule::{InFlightPermit, RequestSlot},
        store::claims::PageLease,
    },
    job::{postgres::Postgres, signals::Wakeup},
    model::{
        answer::Answer,
        reading::{Goal, Reading},
    },
    observe::repeats::log_once,
    singapay::{Page, Request, read_page},
};

pub struct Lists {
    pub db: Postgres,
    pub gateway: Rc<Gateway>,
    pub planner: Planner,
    pub pages: Pages,
    pub shortcut: Shortcut,
    pub dispatcher: Wakeup,
}

impl Lists {
    /// `plan` is for when no reading is under way.
    pub async fn read(
        self: Rc<Self>,
        lease: PageLease,
        plan: Option<Plan>,
        slot: RequestSlot,
        permit: InFlightPermit,
    ) {
        let now = slot.claimed_at;
        let under_way = lease.reading.clone().filter(|reading| reading.is_worth_resuming(now));
        let Some(reading) = under_way.clone().or_else(|| plan.map(|plan| plan.begin(now))) else {
            return self.release(&lease, None, Duration::ZERO).await;
        };
        let Some(page) = self.fetch(&lease, &reading, slot).await else {
            return self.release(&lease, under_way.as_ref(), Duration::ZERO).await;
        };
        drop(permit.sending);

        match page {
            page if matches!(reading.goal, Goal::Shortcut { .. }) => {
                let (next, rest) = self.shortcut.take(&lease.channel, reading, page, slot).await;
                self.release(&lease, next.as_ref(), rest).await;
            }
            Ok(page) => self.pages.store(&lease, &reading, &page, now).await,
            Err(answer) => self.pages.store_failure(&lease, &reading, answer, slot.now()).await,
        }
        self.dispatcher.send();
    }

    /// `None` when the request was not sent.
    async fn fetch(
        &self,
        lease: &PageLease,
        reading: &Reading,
        slot: RequestSlot,
    ) -> Option<Result<Page, Answer>> {
        let channel = &lease.channel;
        let request = match Request::page(channel, &reading.query()) {
            Ok(request) => request,
            Err(why) => return Some(Err(Answer::Invalid(why))),
        };
        let subject = match reading.goal {
            Goal::Head { .. } => Subject::List,
            _ => Subject::SideReading,
        };
        let Exchange { result, .. } = self
            .gateway
            .exchange(channel, subject, slot, &request, |reply| {
                read_page(reply, channel.kind, reading.page)
            })
            .await?;
        if result.as_ref().is_ok_and(|page| page.unreadable > 0) {
            log_once!(
                warn,
                "entry_skipped",
                format!(
                    "the {} list has an entry that names no VA number, link or id",
                    channel.kind
                )
            );
        }
        Some(result.map_err(|fault| {
            let (kind, account) = (<&str>::from(channel.kind), channel.account.to_string());
            log_once!(warn, "scan_failed", fault, kind, account);
            gateway::failure(&fault)
        }))
    }

    async fn release(&self, lease: &PageLease, next: Option<&Reading>, rest: Duration) {
        self.db
            .persist("releasing a list", async |conn| lists::release(conn, lease, next, rest).await)
            .await;
        self.dispatcher.send();
    }
}
