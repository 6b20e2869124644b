//! Asks about one transaction, and keeps the answer with the list's entries.

use tokio::time::sleep;

use super::{
    asking::{Miss, Question},
    run::Running,
};
use crate::{
    domain::{
        answer::{Answer, Record},
        channel::AccountChannel,
        invoice::{Entry, EntryId},
        kind::VaRoute,
        problem::ErrorCode,
        schedule::FLOOR,
        text::Text,
        transaction::Terms,
    },
    singapay::{Fault, Request, read_answer},
    store::audit::{entries, readings},
};

impl Running<'_> {
    /// Returns why there was no answer, if there was none.
    pub(super) async fn inquire(
        &self,
        channel: &AccountChannel,
        terms: &Terms,
        has_failed: bool,
    ) -> sqlx::Result<Option<Miss>> {
        self.tell(format!("asking about {} {}", terms.kind, Text::new(&terms.reference)));
        let (entry, miss) = match self.by_any_route(channel, terms, has_failed).await? {
            Ok(record) => (record.map(|record| as_entry(terms, record)), None),
            Err(miss @ Miss::Fault(_)) => (None, Some(miss)),
            Err(miss) => return Ok(Some(miss)),
        };
        let store = self.auditor.db.atomically(async |conn| {
            entries::store(conn, channel, entry.as_slice(), self.turn.began_at).await?;
            readings::note_ask(conn, channel, &terms.reference, miss.is_some()).await
        });
        store.await.map(|()| miss)
    }

    /// `None` if Singapay has no such transaction. A route that has never answered says nothing by
    /// not finding one.
    async fn by_any_route(
        &self,
        channel: &AccountChannel,
        terms: &Terms,
        has_failed: bool,
    ) -> sqlx::Result<Result<Option<Record>, Miss>> {
        let known = self.va_route.get();
        let routes = [0, 1].map(|tries| VaRoute::choose(None, tries, true));
        let routes = match known {
            _ if !terms.kind.has_two_routes() => &routes[..1],
            Some(route) if route != routes[0] => &[route, routes[0]],
            _ => &routes[..],
        };
        let mut is_unknown = false;
        for (index, &route) in routes.iter().enumerate() {
            let request = match Request::inquiry(terms, &channel.account, route) {
                Ok(request) => request,
                Err(why) if why.code == ErrorCode::NoAccount || terms.options.is_some() => {
                    return Ok(Err(Miss::Unaskable(why)));
                }
                // Singapay can have nothing under such a reference.
                Err(_) => return Ok(Ok(None)),
            };
            if index > 0 {
                sleep(FLOOR).await;
            }
            let read = |reply: &_| match read_answer(reply, terms)? {
                Answer::Record(record) => Ok(record),
                _ => Err(Fault::Unexpected(Text::new("it is about another transaction"))),
            };
            let may_lack_route = is_unknown || index + 1 < routes.len();
            let is_an_answer = |fault: &Fault| match fault {
                Fault::NoRoute(_) => may_lack_route,
                fault => matches!(fault, Fault::NotFound(_)),
            };
            let question = Question {
                channel,
                reference: Some(&terms.reference),
                request: &request,
                has_failed,
            };
            match self.asker.ask(question, read, is_an_answer).await? {
                Ok(record) => {
                    self.va_route.set(terms.kind.has_two_routes().then_some(route).or(known));
                    return Ok(Ok(Some(record)));
                }
                Err(Miss::Fault(Fault::NotFound(_))) if known == Some(route) => break,
                Err(Miss::Fault(Fault::NotFound(_))) => is_unknown = true,
                Err(Miss::Fault(Fault::NoRoute(_))) if may_lack_route => {}
                Err(miss) => return Ok(Err(miss)),
            }
        }
        Ok(Ok(None))
    }
}

fn as_entry(terms: &Terms, record: Record) -> Entry {
    let id = record.report.singapay_id.clone().unwrap_or_else(|| Text::new(&terms.reference));
    Entry {
        id: EntryId(id.to_string()),
        reference: terms.number(),
        merchant_reference: None,
        listed_at: None,
        made_at: None,
        open_until: None,
        record,
    }
}
