//! Saves changed rows, each together with its event.

use sqlx::{PgConnection, types::Json};

use crate::{
    db::{details, types::counter},
    model::{
        Time,
        answer::Evidence,
        money::Amount,
        problem::ErrorCode,
        source_link::{Fingerprint, MappedStatus, SourceState},
        status::{Review, Status},
        text::Text,
        transaction::{Actor, Revision, Transaction, TransactionId},
        webhook::{Body, WebhookState},
    },
};

/// A row as it should become. It is saved only over the revision that it was made from.
pub struct Change {
    pub row: Transaction,
    /// Set when the status or the flag changes.
    pub event: Option<Event>,
}

#[derive(Clone)]
pub struct Event {
    pub from: Status,
    pub actor: Actor,
    pub evidence: Evidence,
}

impl Change {
    pub fn new(
        before: &Transaction,
        row: Transaction,
        why: impl FnOnce() -> (Actor, Evidence),
    ) -> Self {
        let event = row.differs_from(before).then(why).map(|(actor, evidence)| Event {
            from: before.status,
            actor,
            evidence,
        });
        Self { row, event }
    }
}

/// Saves rows and events in one statement, and returns the ids that it saved. A row that has been
/// written since it was read, or that somebody holds locked, is left out.
pub async fn save(conn: &mut PgConnection, changes: &[Change]) -> sqlx::Result<Vec<TransactionId>> {
    let changes = Vec::from_iter(changes.iter().map(Columns::of));
    named!(query_scalar, sql!("save"), changes).fetch_all(conn).await
}

#[derive(sqlx::Encode)]
struct Columns<'a> {
    id: TransactionId,
    revision: Revision,
    status: Status,
    review_reason: Option<Review>,
    settled_at: Option<Time>,
    left_at: Option<Time>,
    resolved_at: Option<Time>,
    verdict: Option<Status>,
    singapay_id: Option<&'a Text>,
    singapay_status: Option<&'a Text>,
    reported_amount: Option<Amount>,
    fee: Option<Amount>,
    failure_code: Option<&'a Text>,
    failure_reason: Option<&'a Text>,
    finished_at: Option<Time>,
    attempts: i32,
    misses: i32,
    last_checked_at: Option<Time>,
    next_check_at: Option<Time>,
    not_before: Option<Time>,
    last_error: Option<&'a Text>,
    error_code: Option<ErrorCode>,
    lease: Option<Revision>,
    source_state: Option<SourceState>,
    source_word: Option<&'a str>,
    source_meaning: Option<MappedStatus>,
    source_fingerprint: Option<&'a Fingerprint>,
    write_due_at: Option<Time>,
    write_attempts: i32,
    details: Option<String>,
    webhook_state: Option<WebhookState>,
    webhook_wait_until: Option<Time>,
    webhook_body: Option<&'a Body>,
    from_status: Option<Status>,
    actor: Option<String>,
    evidence: Option<Json<&'a Evidence>>,
    write_from: Option<Time>,
    webhook_tries: i32,
    webhook_refusal: Option<&'a Text>,
}

composite!(Columns<'_>, "reconciler.change");

impl<'a> Columns<'a> {
    fn of(Change { row, event }: &'a Change) -> Self {
        let Transaction { report, polling, source_link, .. } = row;
        let (theirs, event) = (source_link.as_ref(), event.as_ref());
        let webhook = row.webhook();
        Self {
            id: row.id,
            revision: row.revision,
            status: row.status,
            review_reason: row.review,
            settled_at: row.settled_at,
            left_at: row.left_at,
            resolved_at: row.resolved_at,
            verdict: row.gateway_status,
            singapay_id: report.singapay_id.as_ref(),
            singapay_status: report.singapay_status.as_ref(),
            reported_amount: report.reported_amount,
            fee: report.fee,
            failure_code: report.failure_code.as_ref(),
            failure_reason: report.failure_reason.as_ref(),
            finished_at: report.finished_at,
            attempts: counter(polling.attempts),
            misses: counter(polling.misses),
            last_checked_at: polling.last_checked_at,
            next_check_at: polling.next_check_at,
            not_before: polling.not_before,
            last_error: polling.last_error.as_ref().map(|problem| &problem.text),
            error_code: polling.error_code(),
            lease: polling.lease,
            source_state: theirs.map(|theirs| theirs.state),
            source_word: theirs.and_then(|theirs| theirs.merchant_status.as_deref()),
            source_meaning: theirs.and_then(|theirs| theirs.meaning),
            source_fingerprint: theirs.and_then(|theirs| theirs.fingerprint.as_ref()),
            write_due_at: theirs.and_then(|theirs| theirs.write_due_at),
            write_attempts: theirs.map_or(0, |theirs| counter(theirs.write_attempts)),
            details: theirs.and_then(|theirs| theirs.details.as_deref()).map(details::to_text),
            webhook_state: webhook.map(|webhook| webhook.state),
            webhook_wait_until: webhook.map(|webhook| webhook.wait_until),
            webhook_body: webhook.and_then(|webhook| webhook.body.as_ref()),
            from_status: event.map(|event| event.from),
            actor: event.map(|event| event.actor.to_string()),
            evidence: event.map(|event| Json(&event.evidence)),
            write_from: theirs.and_then(|theirs| theirs.write_due_at.and(theirs.write_from)),
            webhook_tries: webhook.map_or(0, |webhook| counter(webhook.tries)),
            webhook_refusal: webhook.and_then(|webhook| webhook.refusal.as_ref()),
        }
    }
}
