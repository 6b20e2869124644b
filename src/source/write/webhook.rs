//! `action = "webhook"`: whether the webhook is to be sent now. `delivery` sends it.

use sqlx::PgConnection;

use super::{
    rivals,
    synced::{Synced, Syncing, WriteContext},
};
use crate::{
    config::Source,
    model::{
        Time,
        description::{WebhookShape, describe},
        source_link::SourceState,
        status::Review,
        text::Text,
        transaction::Transaction,
        webhook::{HANDLING, Halt, Limits, Step, Webhook, WebhookState},
        wib,
    },
    singapay::webhook::body,
    transactions::write_backs,
};

/// `row` has just been brought into line with their row, and owes it its status from `allowed_at`.
pub(super) async fn resend(
    conn: &mut PgConnection,
    source: &Source,
    context: WriteContext<'_>,
    mut row: Transaction,
    allowed_at: Time,
) -> sqlx::Result<Synced> {
    let (now, sends) = (context.now, context.sync == Syncing::Send);
    let (Some(settings), Some(source_link)) = (&source.webhook, &row.source_link) else {
        return Ok(Synced::as_it_is(row));
    };
    if source_link.state == SourceState::Written {
        let why = "their row has left pending, so no webhook is sent; set its status yourself";
        return Ok(Synced::in_conflict(row, why));
    }
    if source_link.state == SourceState::Returned && row.resolved_at.is_none() {
        let why = "their row has been out of pending, so the handler may have heard of this; \
            `resolve` has the webhook sent all the same";
        return Ok(Synced::in_conflict(row, why));
    }
    let (shape, details) = match (describe(row.terms.kind).webhook_for(row.status), row.details()) {
        (Some(shape), Some(details)) => (shape, details.clone()),
        (shape, _) => return Ok(nothing_to_send(row, shape, now)),
    };

    let mut webhook = match row.webhook() {
        Some(tried) if tried.state != WebhookState::Untried => tried.clone(),
        _ => Webhook::untried(allowed_at.max(row.ended_at())),
    };
    let step = webhook.step(settings.limits, row.ended_no_sooner_than(), now);
    if source.dry_run {
        let write = match step {
            Step::AskAPerson(halt) => format!("nothing: {}", why(halt, &webhook, settings.limits)),
            Step::Send | Step::Wait => format!(
                "from {}, sends to {}: {}",
                wib(webhook.wait_until.max(now)),
                settings.handler(shape),
                body(shape, &row.as_logged(), &details, None).0
            ),
        };
        return Ok(Synced::dry_run(row, write));
    }
    if step == Step::Send
        && sends
        && let Some(rival) = rivals::find(conn, source, context.before, &row).await?
    {
        return Ok(rivals::hold(row, &rival, now));
    }
    if webhook.state == WebhookState::Untried
        && (sends || step == Step::Wait || row.resolved_at.is_some())
    {
        row.end_write_trouble();
        row.source_link.iter_mut().for_each(|source_link| source_link.write_attempts = 0);
    }
    let with = |mut row: Transaction, webhook: &Webhook| {
        row.source_link.iter_mut().for_each(|it| it.webhook = Some(webhook.clone()));
        row
    };
    Ok(match step {
        Step::AskAPerson(halt) => {
            Synced::halted(with(row, &webhook), why(halt, &webhook, settings.limits), now)
        }
        Step::Send if sends && has_its_turn(conn, &row).await? => {
            let resent_at = (webhook.state == WebhookState::Requested).then_some(now);
            let kept = webhook.body.take();
            webhook.begin_try(kept.unwrap_or_else(|| body(shape, &row, &details, resent_at)), now);
            let row = with(row, &webhook);
            Synced {
                must_send: true,
                ..Synced::due_at(row, webhook.wait_until, "sending the webhook")
            }
        }
        Step::Send if sends => {
            Synced::put_off(with(row, &webhook), "another webhook on its number goes first", now)
        }
        Step::Send | Step::Wait => {
            let until = webhook.wait_until.max(now);
            let note = match webhook.state {
                WebhookState::Accepted => "the handler has accepted the webhook".into(),
                _ if step == Step::Send => {
                    "the webhook waits for its turn, or for its handler".into()
                }
                _ => format!("their row is pending; the webhook is due at {}", wib(until)),
            };
            Synced::due_at(with(row, &webhook), until, note)
        }
    })
}

fn why(halt: Halt, webhook: &Webhook, limits: Limits) -> String {
    match halt {
        Halt::NoEffect => format!(
            "the handler accepted the webhook, and {} minutes later their row is still pending; it \
             is not sent again",
            HANDLING.as_secs() / 60
        ),
        Halt::OutOfTries => format!(
            "the handler may have run the webhook {}, and their row is still pending; see whether \
             the order was booked, and if it was not, `resend` it",
            if webhook.tries == 1 { "once".into() } else { format!("{} times", webhook.tries) }
        ),
        Halt::TooOld => format!(
            "it ended more than {} ago (webhook.max_age), so your staff may have dealt with it; \
             if they have not, `resend` it",
            humantime::format_duration(limits.max_age)
        ),
    }
}

async fn has_its_turn(conn: &mut PgConnection, row: &Transaction) -> sqlx::Result<bool> {
    Ok(!row.terms.kind.is_invoice() || write_backs::take_turn_on_number(conn, row).await?)
}

/// A webhook is Singapay's word, so none is made up.
fn nothing_to_send(mut row: Transaction, shape: Option<WebhookShape>, now: Time) -> Synced {
    let (kind, status) = (row.terms.kind, row.status);
    let (review, why) = match shape {
        None => (
            Review::UnmappedStatus,
            format!("Singapay sends no webhook for a {kind} that is {status}"),
        ),
        // It was settled before its details were kept.
        Some(_) if row.is_confirmed() => {
            row.check_at(Some(now));
            (Review::WriteFailed, "Singapay is being asked again, for the webhook's details".into())
        }
        Some(_) if kind.is_invoice() => (
            Review::UnmappedStatus,
            "its webhook is sent if a payment turns out to be its own; if `show` has none for it \
             in a minute, set your row's status yourself"
                .into(),
        ),
        Some(_) => (
            Review::UnmappedStatus,
            format!(
                "Singapay has not said {status}, so it has no webhook; set your row's status \
                 yourself"
            ),
        ),
    };
    Synced::refused(row, review, Text::new(why), now)
}
