//! Asks about one claimed transaction.

use std::rc::Rc;

use tracing::debug;

use super::{
    breaker::Subject,
    context::Context,
    gateway::{self, Exchange},
    pacer::{InFlightPermit, RequestSlot},
    settle::commit::{AnswerToStore, Checked},
};
use crate::{
    domain::{
        Time,
        answer::Answer,
        kind::{Kind, VaRoute},
        text::Text,
        transaction::Transaction,
    },
    observe::repeats::log_once,
    singapay::{Fault, Request, read_answer},
    store::fleet,
};

pub async fn check(ctx: Rc<Context>, row: Transaction, slot: RequestSlot, permit: InFlightPermit) {
    let (answer, at) =
        ask(&ctx, &row, slot).await.map_or((None, slot.now()), |(answer, at)| (Some(answer), at));
    drop(permit.sending);
    // The receiver lives as long as the process does.
    let _ = ctx.answers.send(AnswerToStore {
        checked: Box::new(Checked { row, answer, at }),
        _permit: permit.unstored,
    });
}

async fn ask(ctx: &Context, row: &Transaction, slot: RequestSlot) -> Option<(Answer, Time)> {
    let (terms, channel) = (&row.terms, ctx.channel(&row.terms));
    let known_route = ctx.va_route.get();
    let route = VaRoute::choose(known_route, row.polling.attempts, row.polling.misses > 0);
    let request = match Request::inquiry(terms, &channel.account, route) {
        Ok(request) => request,
        Err(why) => return Some((Answer::Invalid(why), slot.now())),
    };
    let Exchange { result, at } =
        gateway::exchange(ctx, &channel, Subject::Transaction(row.id), slot, &request, |reply| {
            read_answer(reply, terms)
        })
        .await?;
    let (kind, reference) = (<&str>::from(terms.kind), terms.reference.as_str());
    debug!(
        event = "checked",
        kind,
        reference,
        outcome = result.as_ref().err().map_or("ok", <&str>::from)
    );

    if terms.kind == Kind::Va && result.is_ok() && ctx.va_route.replace(Some(route)) != Some(route)
    {
        ctx.persist("remembering the VA route", async |conn| {
            fleet::remember_va_route(conn, route).await
        })
        .await;
    }
    let trusted_route = terms.kind != Kind::Va || known_route == Some(route);
    let answer = result.unwrap_or_else(|fault| match fault {
        Fault::NotFound(_) => {
            Answer::NotFound { conclusive: trusted_route || row.polling.misses > 0 }
        }
        Fault::Rejected(_) if trusted_route => Answer::Invalid(Text::new(fault.to_string())),
        _ => {
            log_once!(warn, "check_failed", fault, kind, reference);
            match gateway::failure(&fault) {
                // Turned away twice, it is failing, and must back off and age like any other row.
                Answer::Deferred(why)
                    if matches!(fault, Fault::Unauthorized(_))
                        && row.polling.last_error.as_ref() == Some(&why) =>
                {
                    Answer::Failed(why)
                }
                answer => answer,
            }
        }
    });
    Some((answer, at))
}
