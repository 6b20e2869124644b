//! What bringing a row into line starts from, and each way in which it can end.

use std::time::Duration;

use crate::{
    model::{
        Time,
        attempts::Hold,
        mapping::MappingStatus,
        problem::{ErrorCode, Problem},
        schedule::{MIN_POLL_INTERVAL, backoff},
        source_link::WRITE_IS_LATE,
        status::{Review, Status},
        text::Text,
        transaction::Transaction,
        webhook::WebhookState,
        wib,
    },
    transactions::save::Event,
};

const LONGEST_RETRY: Duration = Duration::from_secs(5 * 60);
/// `resend`, a change to their row and a restart each end this wait.
const UNTIL_A_PERSON_ACTS: Duration = Duration::from_secs(60 * 60);

#[derive(Clone, Copy)]
pub struct WriteContext<'a> {
    /// Locked by the transaction that goes on to save it.
    pub before: &'a Transaction,
    /// The event, should the row change.
    pub event: &'a Event,
    pub mapping: MappingStatus,
    pub sync: Syncing,
    pub now: Time,
}

/// How far the caller goes in bringing a row into line with the merchant's, if it has one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Syncing {
    No,
    /// The two rows are compared, and an update or a webhook stays owed.
    Follow,
    /// The caller has the source's turn, so an update that is due is made.
    Update,
    /// The caller will send a webhook that is due, as soon as it has committed.
    Send,
}

pub struct Synced {
    pub row: Transaction,
    /// What happened in their table, for the event.
    pub note: Option<Text>,
    pub dry_run: Option<DryRun>,
    /// The event has been stored already, for a `then` that needed it.
    pub is_recorded: bool,
    /// The row says that its webhook is being sent, and the caller must send it.
    pub must_send: bool,
}

/// What would have been done.
pub struct DryRun {
    pub write: String,
    /// For an `expired`.
    pub why: Option<String>,
}

impl Synced {
    pub fn as_it_is(row: Transaction) -> Self {
        Self { row, note: None, dry_run: None, is_recorded: false, must_send: false }
    }

    pub(super) fn noting(row: Transaction, note: impl AsRef<str>) -> Self {
        Self { note: Some(Text::new(note)), ..Self::as_it_is(row) }
    }

    /// The write stays owed.
    pub fn refused(row: Transaction, review: Review, why: Text, now: Time) -> Self {
        Self::flagged(row, review, Problem { code: ErrorCode::WriteRefused, text: why }, now)
    }

    /// The write stays owed, and only a person can have it made.
    pub(super) fn halted(row: Transaction, why: String, now: Time) -> Self {
        let Self { row, .. } =
            Self::flagged(row, Review::WriteFailed, ErrorCode::WriteHeld.saying(&why), now);
        Self::due_at(row, now + UNTIL_A_PERSON_ACTS, why)
    }

    pub(super) fn flagged(mut row: Transaction, review: Review, why: Problem, now: Time) -> Self {
        if row.may_write()
            && let Some(source_link) = &mut row.source_link
        {
            source_link.write_due_at =
                Some(now + backoff(source_link.write_attempts, LONGEST_RETRY));
            source_link.write_attempts += 1;
            row.review = Some(review);
            row.polling.last_error = Some(why.clone());
        }
        Self::noting(row, why.text.as_str())
    }

    /// Whatever holds a write, a person hears of it once it is late.
    pub(super) fn flag_if_late(mut self, before: &Transaction, now: Time) -> Self {
        let row = &mut self.row;
        let is_on_its_way = self.must_send && before.review.is_none()
            || row.webhook().is_some_and(|webhook| webhook.state == WebhookState::Accepted);
        let is_late = row.source_link.as_ref().is_some_and(|it| it.write_is_late(now));
        if is_late && !is_on_its_way && row.owes_write() && row.review.is_none() {
            let cause = row.polling.last_error.take();
            let code = cause.as_ref().map(|it| it.code).filter(|it| it.is_about_write_back());
            let why = cause.map(|cause| cause.text).or(self.note.clone());
            row.review = Some(Review::WriteFailed);
            row.polling.last_error = Some(code.unwrap_or(ErrorCode::WriteRefused).saying(format!(
                "it is still owed {} minutes after it was due{}",
                WRITE_IS_LATE.as_secs() / 60,
                why.map_or(String::new(), |why| format!(": {why}"))
            )));
        }
        self
    }

    pub(super) fn put_off(row: Transaction, why: impl AsRef<str>, now: Time) -> Self {
        Self::due_at(row, now + MIN_POLL_INTERVAL, why)
    }

    pub(super) fn due_at(mut row: Transaction, at: Time, why: impl AsRef<str>) -> Self {
        if row.may_write() {
            row.source_link.iter_mut().for_each(|source_link| source_link.write_due_at = Some(at));
        }
        Self::noting(row, why)
    }

    pub(super) fn held(row: Transaction, hold: Hold, now: Time) -> Self {
        match hold {
            Hold::Unasked => Self::put_off(row, hold.to_string(), now),
            Hold::PaidEarlier => Self::in_conflict(row, &hold.to_string()),
        }
    }

    pub(super) fn in_conflict(mut row: Transaction, why: &str) -> Self {
        row.review = Some(Review::Conflict);
        row.polling.last_error = Some(ErrorCode::WriteHeld.saying(why));
        Self::noting(row, why)
    }

    /// The source is warned of once, so its rows get no flag until they are late. They are released
    /// when the doubt ends.
    pub(super) fn in_doubt(mut row: Transaction, mapping: MappingStatus, now: Time) -> Self {
        let why = match mapping {
            MappingStatus::Contradicted(why) => {
                format!("it is not written, because {why}; run `check`")
            }
            _ => "its write waits until the source's mapping has been tested".into(),
        };
        row.end_write_trouble();
        row.polling.last_error = Some(ErrorCode::MappingInDoubt.saying(&why));
        Self::due_at(row, now + LONGEST_RETRY, why)
    }

    pub(super) fn left_alone(mut row: Transaction) -> Self {
        row.end_write_trouble();
        row.source_link.iter_mut().for_each(|source_link| source_link.write_due_at = None);
        Self::noting(row, "their row is left alone")
    }

    pub(super) fn dry_run(mut row: Transaction, write: impl Into<String>) -> Self {
        let (write, why) =
            (write.into(), (row.status == Status::Expired).then(|| why_expired(&row)));
        let note = format!(
            "a dry run: {write}{}",
            why.as_ref().map_or(String::new(), |why| format!("; {why}"))
        );
        row.end_write_trouble();
        row.source_link.iter_mut().for_each(|source_link| source_link.write_from = None);
        Self { dry_run: Some(DryRun { write, why }), ..Self::noting(row, note) }
    }
}

fn why_expired(row: &Transaction) -> String {
    match (row.terms.expires_at, row.polling.last_checked_at) {
        _ if !row.is_confirmed() => "it was given that status by hand".into(),
        (Some(ends), Some(checked_at)) if row.report.singapay_status.is_none() => format!(
            "it was open from {} to {}, and at {} Singapay's list had no payment for it",
            wib(row.created_at),
            wib(ends),
            wib(checked_at)
        ),
        _ => "Singapay says that it has expired".into(),
    }
}
