//! Asks about one claimed transaction.

mod outcome;

use std::{cell::Cell, rc::Rc};

use tokio::sync::mpsc::UnboundedSender;
use tracing::debug;

use crate::{
    db::fleet,
    gateway::{
        Exchange, Gateway, Subject,
        schedule::{InFlightPermit, RequestSlot},
    },
    job::postgres::Postgres,
    model::{
        Time,
        answer::Answer,
        channel::AccountChannel,
        kind::VaRoute,
        transaction::{AccountId, Transaction},
    },
    observe::repeats::log_once,
    settle::{AnswerToStore, Checked},
    singapay::{Request, RouteSearch, read_answer, read_plain_answer},
};

pub struct Inquiries {
    pub db: Postgres,
    pub gateway: Rc<Gateway>,
    pub default_account: AccountId,
    /// The sources whose rows keep what a webhook needs.
    pub resending: Vec<String>,
    /// The sources that say when each order was made.
    pub dated: Vec<String>,
    pub va_route: Cell<Option<VaRoute>>,
    /// The `InFlightLimit` bounds it.
    pub answers: UnboundedSender<AnswerToStore>,
}

impl Inquiries {
    pub async fn check(
        self: Rc<Self>,
        row: Transaction,
        slot: RequestSlot,
        permit: InFlightPermit,
    ) {
        let (answer, at) = self
            .ask(&row, slot)
            .await
            .map_or((None, slot.now()), |(answer, at)| (Some(answer), at));
        let is_dated = row.source_link.as_ref().is_some_and(|it| self.dated.contains(&it.source));
        let answer = answer.map(|answer| match is_dated && row.terms.kind.is_payout() {
            true => answer.unless_older_than(row.created_at),
            false => answer,
        });
        drop(permit.sending);
        // The receiver lives as long as the process does.
        let _ = self.answers.send(AnswerToStore {
            checked: Box::new(Checked::new(row, answer, at)),
            _permit: permit.unstored,
        });
    }

    async fn ask(&self, row: &Transaction, slot: RequestSlot) -> Option<(Answer, Time)> {
        let terms = &row.terms;
        let channel =
            AccountChannel { kind: terms.kind, account: terms.account_or(&self.default_account) };
        let search = RouteSearch::new(terms.kind, self.va_route.get(), &row.polling);
        let request = match Request::inquiry(terms, &channel.account, search.route()) {
            Ok(request) => request,
            Err(why) => return Some((Answer::Invalid(why), slot.now())),
        };
        let may_resend =
            row.source_link.as_ref().is_some_and(|it| self.resending.contains(&it.source));
        let read = if may_resend { read_answer } else { read_plain_answer };
        let Exchange { result, at } = self
            .gateway
            .exchange(&channel, Subject::Transaction(row.id), slot, &request, |reply| {
                read(reply, terms)
            })
            .await?;
        let (kind, reference) = (<&str>::from(terms.kind), terms.reference.as_str());
        debug!(
            event = "checked",
            kind,
            reference,
            outcome = result.as_ref().err().map_or("ok", <&str>::from)
        );

        if let Some(route) = search.proven().filter(|_| result.is_ok())
            && self.va_route.replace(Some(route)) != Some(route)
        {
            self.db
                .persist("remembering the VA route", async |conn| {
                    fleet::remember_va_route(conn, route).await
                })
                .await;
        }
        let answer = result.unwrap_or_else(|fault| {
            let answer = outcome::answer(&fault, search, row.polling.error_code());
            if matches!(answer, Answer::Failed(_) | Answer::Deferred(_)) {
                log_once!(warn, "check_failed", fault, kind, reference);
            }
            answer
        });
        Some((answer, at))
    }
}
