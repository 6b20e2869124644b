//! `[[source]]`, as written. `source::verify` holds it against the database.

use std::{collections::BTreeMap, time::Duration};

use ring::digest::{SHA256, digest};
use serde::Deserialize;

use super::{
    error::{SettingsError, refuse},
    values::{List, Parsed, Span, Zone, words},
    webhook::Webhook,
};
use crate::model::{source_link::MappedStatus, status::Status, transaction::AccountId};

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Source {
    pub name: String,
    pub table: String,
    pub key: String,
    pub status: String,
    pub pending: List<String>,
    /// Words that a row takes on after the word for success, and that still mean paid.
    pub also_success: Option<List<String>>,
    /// More words that mean ended and unpaid.
    pub also_closed: Option<List<String>>,
    #[serde(rename = "where")]
    pub filter: Option<String>,
    #[serde(default)]
    pub dry_run: bool,
    time_zone: Option<Parsed<Zone>>,
    check_mapping: Option<bool>,
    /// The merchant's word that several orders may be written in one transaction.
    #[serde(default)]
    pub batch_writes: bool,
    pub read: Read,
    #[serde(default)]
    write: Writes,
    pub webhook: Option<Webhook>,
    /// `singapay.account_id`, which is part of how its rows are read.
    #[serde(skip)]
    pub default_account: AccountId,
}

/// SQL expressions over their row.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Read {
    pub kind: String,
    pub reference: String,
    pub amount: Option<String>,
    pub account_id: Option<String>,
    pub merchant_reference: Option<String>,
    pub created_at: Option<String>,
    pub expires_at: Option<String>,
    pub options: Option<String>,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct Writes {
    success: Option<Write>,
    failed: Option<Write>,
    cancelled: Option<Write>,
    expired: Option<Write>,
    refunded: Option<Write>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Write {
    #[serde(default)]
    action: Parsed<Action>,
    /// The word that we write, or that the app sets. Only `Action::None` can do without.
    pub status: Option<String>,
    /// Their column, and an SQL expression over ours.
    #[serde(default)]
    pub columns: BTreeMap<String, String>,
    pub then: Option<String>,
    after: Option<Parsed<Span>>,
}

words! {
    pub enum Action { #[default] Update = "update", Webhook = "webhook", None = "none" }
}

impl Write {
    pub fn action(&self) -> Action {
        self.action.0
    }

    /// How long an update leaves to Singapay's own webhook, if that is set.
    pub fn after(&self) -> Option<Duration> {
        self.after.map(|after| after.0.0)
    }
}

impl Source {
    /// Changes when the settings would read its rows otherwise. The part after the point stands for
    /// the meanings of its statuses, and the part before it for all else.
    pub fn mapping_hash(&self) -> String {
        let Self { table, key, status, pending, filter, read, .. } = self;
        let Read {
            kind,
            reference,
            amount,
            account_id,
            merchant_reference,
            created_at,
            expires_at,
            options,
        } = read;
        let statuses =
            self.meanings().into_iter().map(|(meaning, _, words)| (<&str>::from(meaning), words));
        let rows = serde_json::json!([
            [table, key, status, kind, reference],
            [filter, amount, account_id, merchant_reference, created_at, expires_at, options],
            self.time_zone().map(|zone| zone.0),
        ]);
        let parts = [rows, serde_json::json!([pending.0, Vec::from_iter(statuses)])];
        let hash = |part: serde_json::Value| {
            hex::encode(&digest(&SHA256, part.to_string().as_bytes()).as_ref()[..8])
        };
        parts.map(hash).join(".")
    }

    pub fn time_zone(&self) -> Option<Zone> {
        self.time_zone.map(|zone| zone.0)
    }

    pub fn read_only(&self) -> Self {
        Self { dry_run: true, ..self.clone() }
    }

    pub fn checks_mapping(&self) -> bool {
        self.check_mapping.unwrap_or(true)
    }

    /// `None` for a status that has no block.
    pub fn action(&self, status: Status) -> Option<Action> {
        self.writes().find(|(written, _)| *written == status).map(|(_, write)| write.action())
    }

    /// How long after Singapay has ended a transaction the action for `status` is taken.
    pub fn delay(&self, status: Status) -> Duration {
        let write = self.writes().find(|(written, _)| *written == status).map(|(_, write)| write);
        let delay = write.and_then(|write| match write.action() {
            Action::Webhook => self.webhook.as_ref().map(|webhook| webhook.after),
            Action::Update | Action::None => write.after(),
        });
        delay.unwrap_or_default()
    }

    pub fn has_action(&self, action: Action) -> bool {
        self.writes().any(|(_, write)| write.action() == action)
    }

    /// Whether it sends webhooks, or leaves paid rows pending so that it could be made to.
    pub fn may_resend(&self) -> bool {
        self.dry_run
            || self.webhook.is_some()
            || self.action(Status::Success) != Some(Action::Update)
    }

    pub fn success_words(&self) -> impl Iterator<Item = &String> {
        let later = self.also_success.iter().flat_map(|words| &words.0);
        words_of([&self.write.success]).into_iter().chain(later)
    }

    /// What each word but the pending ones means. A word that serves twice has its first meaning.
    pub fn meanings(&self) -> [(MappedStatus, &'static str, Vec<&String>); 5] {
        let Writes { failed, cancelled, expired, refunded, .. } = &self.write;
        let closed = words_of([failed, cancelled]);
        // A word for both a refund and a closing may or may not have been paid.
        let refunded = words_of([refunded]);
        let (closed, refunded): (Vec<_>, Vec<_>) = (
            closed.iter().copied().filter(|word| !refunded.contains(word)).collect(),
            refunded.iter().copied().filter(|word| !closed.contains(word)).collect(),
        );
        [
            (MappedStatus::Success, "also_success", self.success_words().collect()),
            (MappedStatus::Closed, "also_closed", self.closed_words().collect()),
            (MappedStatus::Expired, "write.expired.status", words_of([expired])),
            (MappedStatus::Refunded, "write.refunded.status", refunded),
            (MappedStatus::Closed, "write.failed.status", closed),
        ]
    }

    fn closed_words(&self) -> impl Iterator<Item = &String> {
        self.also_closed.iter().flat_map(|words| &words.0)
    }

    pub fn writes(&self) -> impl Iterator<Item = (Status, &Write)> {
        let Writes { success, failed, cancelled, expired, refunded } = &self.write;
        [
            (Status::Success, success),
            (Status::Failed, failed),
            (Status::Cancelled, cancelled),
            (Status::Expired, expired),
            (Status::Refunded, refunded),
        ]
        .into_iter()
        .filter_map(|(status, write)| Some((status, write.as_ref()?)))
    }
}

fn words_of<const N: usize>(writes: [&Option<Write>; N]) -> Vec<&String> {
    writes.into_iter().flatten().filter_map(|write| write.status.as_ref()).collect()
}

pub(super) fn validate(sources: &[Source]) -> Result<(), SettingsError> {
    for (index, source) in sources.iter().enumerate() {
        let at = format!("source[{index}]");
        if source.name.trim().is_empty() || source.name.contains(char::is_control) {
            refuse!("{at}.name must be a short word, such as \"payments\"");
        }
        if sources[..index].iter().any(|earlier| earlier.name == source.name) {
            refuse!("{at}.name is {:?}, as is an earlier source's; give each its own", source.name);
        }
        if source.pending.0.is_empty() {
            refuse!("{at}.pending is empty; list the words that your table has for pending");
        }
        let success: Vec<_> = source.success_words().collect();
        if let Some(word) = source
            .also_success
            .iter()
            .flat_map(|words| &words.0)
            .find(|word| source.pending.0.contains(word))
        {
            refuse!("{at}.also_success has {word:?}, which is also in {at}.pending");
        }
        for word in source.closed_words() {
            if source.pending.0.contains(word) {
                refuse!("{at}.also_closed has {word:?}, which is also in {at}.pending");
            }
            if success.contains(&word) || words_of([&source.write.refunded]).contains(&word) {
                refuse!(
                    "{at}.also_closed has {word:?}, which is a word for an order that was paid"
                );
            }
        }
        for (status, write) in source.writes() {
            validate_write(&at, source, status, write)?;
        }
    }
    Ok(())
}

fn validate_write(
    at: &str,
    source: &Source,
    status: Status,
    write: &Write,
) -> Result<(), SettingsError> {
    let key = format!("{at}.write.{status}");
    if write.action() != Action::Update && (write.then.is_some() || !write.columns.is_empty()) {
        refuse!(r#"{key} has `columns` or `then`, which only action = "update" uses; remove them"#);
    }
    if write.action() != Action::Update && write.after.is_some() {
        refuse!(
            r#"{key}.after is only for action = "update"; a webhook waits for {at}.webhook.after"#
        );
    }
    if write.action() == Action::Webhook && source.webhook.is_none() {
        refuse!("{key} sends a webhook, and {at}.webhook.url is missing; add [source.webhook]");
    }
    match &write.status {
        None if write.action() == Action::None => Ok(()),
        None => refuse!("{key}.status is missing"),
        Some(word) if source.pending.0.contains(word) => {
            refuse!("{key}.status is also in {at}.pending, so a written row would still be pending")
        }
        Some(word) if !status.moved_money() && source.success_words().any(|it| it == word) => {
            refuse!("{key}.status is a word for success")
        }
        Some(_) => Ok(()),
    }
}
