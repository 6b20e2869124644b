//! `action = "webhook"`: whether the webhook is to be sent now. `daemon::sources` sends it.

use std::time::Duration;

use sqlx::PgConnection;

use super::synced::{Occasion, Synced};
use crate::{
    config::Source,
    domain::{
        Time,
        description::{WebhookShape, describe},
        details::Details,
        source_row::SourceState,
        status::Review,
        text::Text,
        transaction::Transaction,
        webhook::{HANDLING, Step, Webhook, WebhookState},
        wib,
    },
    singapay::webhook::body,
    store::write_backs,
};

/// `row` has just been brought into line with their row, and owes it its status.
pub(super) async fn resend(
    conn: &mut PgConnection,
    source: &Source,
    occasion: Occasion<'_>,
    mut row: Transaction,
) -> sqlx::Result<Synced> {
    let Occasion { now, sends, .. } = occasion;
    let (Some(settings), Some(source_row)) = (&source.webhook, row.source_row.clone()) else {
        return Ok(Synced::as_it_is(row));
    };
    if source_row.state == SourceState::Written {
        let why = "their row has left pending, so no webhook is sent; set its status yourself";
        return Ok(Synced::in_conflict(row, why));
    }
    if source_row.state == SourceState::Returned && row.resolved_at.is_none() {
        let why = "their row has been out of pending, so the handler may have heard of this; \
            `resolve` has the webhook sent all the same";
        return Ok(Synced::in_conflict(row, why));
    }
    let details = source_row.details.as_deref().filter(|details| details.status == row.status);
    let (shape, details) = match (describe(row.terms.kind).webhook_for(row.status), details) {
        (Some(shape), Some(details)) => (shape, details),
        (shape, _) => return Ok(nothing_to_send(row, shape, now)),
    };

    let webhook = match source_row.webhook {
        Some(tried) if tried.state != WebhookState::Untried => tried,
        _ => Webhook::untried(due_at(&row, details, settings.after)),
    };
    if source.dry_run {
        let (handler, body) = (settings.handler(shape), body(shape, &row.as_logged(), details).0);
        let when = wib(webhook.wait_until.max(now));
        return Ok(Synced::dry_run(row, format!("from {when}, sends to {handler}: {body}")));
    }
    let step = webhook.step(now);
    if step == Step::Send
        && sends
        && let Some(key) = taken_by(conn, &row).await?
    {
        let why = format!(
            "row {key} on the same number has been marked paid since this payment and has none of \
             its own, so the webhook is held; `resolve` has it sent all the same"
        );
        return Ok(Synced::refused(row, Review::WriteFailed, Text::new(why), now));
    }
    if webhook.state == WebhookState::Untried
        && (sends || step == Step::Wait || row.resolved_at.is_some())
    {
        row.end_write_trouble();
        row.source_row.iter_mut().for_each(|source_row| source_row.write_attempts = 0);
    }
    let with = |mut row: Transaction, webhook| {
        row.source_row
            .iter_mut()
            .zip([webhook])
            .for_each(|(it, webhook)| it.webhook = Some(webhook));
        row
    };
    Ok(match step {
        Step::Flag => {
            let why = format!(
                "the handler accepted the webhook, and {} minutes later their row is still \
                 pending; it is not sent again",
                HANDLING.as_secs() / 60
            );
            Synced::refused(row, Review::WriteFailed, Text::new(why), now)
        }
        Step::Send if sends && has_its_turn(conn, &row).await? => {
            let body = webhook.body.unwrap_or_else(|| body(shape, &row, details));
            let sending = Webhook::being_sent(body, now);
            let until = sending.wait_until;
            Synced {
                must_send: true,
                ..Synced::due_at(with(row, sending), until, "sending the webhook")
            }
        }
        Step::Send if sends => {
            Synced::put_off(with(row, webhook), "another webhook on its number goes first", now)
        }
        Step::Send | Step::Wait => {
            let until = webhook.wait_until.max(now);
            let note = match webhook.state {
                WebhookState::Accepted => "the handler has accepted the webhook".into(),
                _ => format!("their row is pending; the webhook is due at {}", wib(until)),
            };
            Synced::due_at(with(row, webhook), until, note)
        }
    })
}

fn due_at(row: &Transaction, details: &Details, after: Duration) -> Time {
    let finished_at = row.report.finished_at.max(details.processed_at);
    finished_at.into_iter().chain(row.settled_at).min().unwrap_or(row.created_at) + after
}

async fn has_its_turn(conn: &mut PgConnection, row: &Transaction) -> sqlx::Result<bool> {
    Ok(!row.terms.kind.is_invoice() || write_backs::take_turn_on_number(conn, row).await?)
}

/// A webhook names the number and not the order.
async fn taken_by(conn: &mut PgConnection, row: &Transaction) -> sqlx::Result<Option<String>> {
    if !row.terms.kind.is_invoice() || row.resolved_at.is_some() {
        return Ok(None);
    }
    let paid_at = row.report.finished_at.unwrap_or(row.created_at);
    write_backs::unexplained_neighbour(conn, row, paid_at).await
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
