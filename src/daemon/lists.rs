//! Reads one claimed page of a list, and moves its round on.

use std::{rc::Rc, time::Duration};

use super::{
    breaker::Subject,
    context::Context,
    gateway::{self, Exchange},
    invoices::{self, Ending},
    pacer::{Place, Ticket},
    qris,
};
use crate::{
    domain::{
        answer::Answer,
        kind::Kind,
        scan::{Needs, Round, Seen},
    },
    observe::repeats::log_once,
    singapay::{Page, Request, read_page},
    store::{
        payments,
        scans::{self, Scan},
    },
};

pub async fn read(
    ctx: Rc<Context>,
    mut scan: Scan,
    needs: Option<Needs>,
    ticket: Ticket,
    place: Place,
) {
    let lane = scan.lane.clone();
    let is_shortcut = lane.kind == Kind::Qris;
    let begin =
        |needs: Needs| Round::begin(scan.position, needs.widened(lane.kind), ticket.claimed_at);
    let Some(round) = scan.round.clone().or_else(|| needs.map(begin)) else {
        return release(&ctx, &scan, Duration::ZERO).await;
    };

    let page = match Request::page(&lane, &round) {
        Err(why) => Err(Answer::Invalid(why)),
        Ok(request) => {
            let subject = if is_shortcut { Subject::Shortcut } else { Subject::List };
            match gateway::exchange(&ctx, &lane, subject, ticket, &request, |reply| {
                read_page(reply, lane.kind, round.page)
            })
            .await
            {
                None => return release(&ctx, &scan, Duration::ZERO).await,
                Some(Exchange { result, .. }) => result.map_err(|fault| {
                    log_once!(
                        warn,
                        "scan_failed",
                        fault,
                        kind = <&str>::from(lane.kind),
                        account = lane.account.to_string()
                    );
                    gateway::failure(&fault)
                }),
            }
        }
    };
    drop(place.sending);
    if page.as_ref().is_ok_and(|page| page.unreadable > 0) {
        log_once!(
            warn,
            "entry_skipped",
            format!("the {} list has an entry that names no VA number, link or id", lane.kind)
        );
    }

    let ending = match page {
        page if is_shortcut => {
            let rest = qris::take(&ctx, &mut scan, round, page, ticket).await;
            return release(&ctx, &scan, rest).await;
        }
        Ok(page) => store_page(&ctx, &scan, &round, &page).await.then_some(Ending::Finished),
        Err(answer) => {
            scan.round = round.after_failure();
            release(&ctx, &scan, ctx.interval(lane.kind)).await;
            Some(Ending::Broken(answer.into()))
        }
    };
    if let Some(ending) = ending
        && let Err(error) = invoices::conclude(&ctx, &lane, &round, &ending, ticket).await
    {
        ctx.complain("matching payments", &error);
    }
}

/// Stores the entries together with the round's new place. Returns whether the round is over.
async fn store_page(ctx: &Context, scan: &Scan, round: &Round, page: &Page) -> bool {
    let over = ctx.persist("storing a page", async |conn| {
        if !scans::still_held(conn, scan).await? {
            return Ok(false);
        }
        let ends_in_known =
            payments::store(conn, &scan.lane, &page.entries, round.began_at).await?;
        let mut next = scan.clone();
        next.round = round.after(&Seen {
            more: page.more,
            mark: page.mark(),
            ends_in_known,
            reaches: page.reaches(),
        });
        let mut rest = Duration::ZERO;
        if next.round.is_none() {
            next.position = round.finish(scan.position);
            rest = ctx.interval(scan.lane.kind);
        }
        scans::release(conn, &next, rest).await?;
        Ok(next.round.is_none())
    });
    let over = over.await == Some(true);
    ctx.wake.notify_one();
    over
}

async fn release(ctx: &Context, scan: &Scan, rest: Duration) {
    ctx.persist("releasing a list", async |conn| scans::release(conn, scan, rest).await).await;
    ctx.wake.notify_one();
}
