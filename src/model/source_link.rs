//! What one of our rows remembers of the merchant's row that it came from.

use std::time::Duration;

use strum::{EnumString, IntoStaticStr};

use super::{Time, details::Details, webhook::Webhook};

/// A write or a webhook that is still owed this long after it was due is flagged.
pub const WRITE_IS_LATE: Duration = Duration::from_secs(15 * 60);

#[derive(Clone, Debug, PartialEq)]
pub struct SourceLink {
    pub source: String,
    pub key: String,
    pub state: SourceState,
    /// The status word that we wrote, or the word for success once the app has set that.
    pub merchant_status: Option<String>,
    /// Set while another hand has their row out of pending.
    pub meaning: Option<MappedStatus>,
    pub fingerprint: Option<Fingerprint>,
    /// Set while a write-back is owed.
    pub write_due_at: Option<Time>,
    /// When that write first came due. Its retries do not move this.
    pub write_from: Option<Time>,
    pub write_attempts: u32,
    /// From Singapay's last answer.
    pub details: Option<Box<Details>>,
    pub webhook: Option<Webhook>,
}

impl SourceLink {
    /// Notes that the settings allow its write from `allowed_at`. Time that passed before the
    /// daemon could first write, as in a dry run, does not make the write late.
    pub fn note_write_from(&mut self, allowed_at: Time, now: Time) {
        let has_been_due = self.write_from.filter(|from| allowed_at.max(*from) <= now);
        self.write_from = Some(has_been_due.unwrap_or(allowed_at.max(now)));
    }

    pub fn write_is_late(&self, now: Time) -> bool {
        self.write_from.is_some_and(|from| from + WRITE_IS_LATE <= now)
    }

    /// A webhook's body outlives any new details but those of another status.
    pub fn keep_details(&mut self, details: Option<Box<Details>>) {
        let status = |details: &Option<Box<Details>>| details.as_ref().map(|it| it.status);
        if let Some(webhook) = &mut self.webhook
            && status(&self.details) != status(&details)
        {
            webhook.body = None;
        }
        self.details = details;
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, EnumString, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum SourceState {
    /// Their row is pending.
    Open,
    /// Their row is pending again, after another hand had ended it.
    Returned,
    /// We wrote their row's status.
    Written,
    /// Another hand moved their row on, or deleted it.
    Left,
    /// Their row has gone on to a new transaction, which has its own row with us.
    Detached,
}

/// A hash of everything that we read from their row, to notice a change cheaply.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize)]
pub struct Fingerprint(pub String);

impl Fingerprint {
    /// For an invoice, the default account when it was read.
    pub fn default_account(&self) -> Option<&str> {
        self.0.split_once(' ').map(|(_, account)| account)
    }
}

/// What their status word means, by the source's settings.
#[derive(Clone, Copy, Debug, PartialEq, Eq, EnumString, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum MappedStatus {
    Pending,
    Success,
    Refunded,
    Expired,
    /// Failed, cancelled, or in `also_closed`.
    Closed,
    /// A word that the settings do not name, or a row that is gone or outside `where`.
    Other,
}
