//! What an audit reports. These field names are public.

use chrono::NaiveDate;
use serde::Serialize;

use super::{days::Days, finding::Finding, totals::Total};
use crate::model::{Time, channel::AccountChannel, kind::Kind, text::Text, transaction::AccountId};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, strum::Display)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum Verdict {
    Clean,
    Findings,
    Incomplete,
}

#[derive(Serialize)]
pub struct Report {
    pub verdict: Verdict,
    pub from: NaiveDate,
    pub to: NaiveDate,
    /// Set if the last day had not ended: it is audited up to then.
    pub so_far: Option<Time>,
    pub totals: Vec<Total>,
    /// The most serious first.
    pub findings: Vec<Finding>,
    pub accepted: Vec<Finding>,
    pub not_covered: Vec<Gap>,
    pub requests: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, strum::Display)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum GapReason {
    ListUnread,
    NotAsked,
    UnknownStatus,
    RowsDeleted,
    NothingUsed,
    ListNotOffered,
    EntriesSkipped,
    SourceUndated,
    RowsUnreadable,
    NoReference,
    UnknownWords,
    InFlight,
    ListLeftOut,
    NoList,
}

/// Something that the audit could not cover.
#[derive(Clone, Debug, Serialize)]
pub struct Gap {
    pub reason: GapReason,
    pub kind: Option<Kind>,
    pub account_id: Option<AccountId>,
    pub source: Option<String>,
    pub detail: Text,
    pub makes_incomplete: bool,
}

impl Gap {
    pub fn new(reason: GapReason, detail: impl AsRef<str>) -> Self {
        let makes_incomplete = matches!(
            reason,
            GapReason::ListUnread
                | GapReason::NotAsked
                | GapReason::UnknownStatus
                | GapReason::RowsDeleted
        );
        let detail = Text::new(detail);
        Self { reason, kind: None, account_id: None, source: None, detail, makes_incomplete }
    }

    pub fn on(self, channel: &AccountChannel) -> Self {
        Self { kind: Some(channel.kind), account_id: Some(channel.account.clone()), ..self }
    }

    pub fn of_source(self, source: &str) -> Self {
        Self { source: Some(source.into()), ..self }
    }
}

impl std::fmt::Display for Gap {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match (self.kind, &self.account_id, &self.source) {
            (Some(kind), Some(account), _) => write!(f, "{kind}, account {account}: ")?,
            (Some(kind), None, _) => write!(f, "{kind}: ")?,
            (None, _, Some(source)) => write!(f, "source {}: ", Text::new(source))?,
            (None, _, None) => {}
        }
        self.detail.fmt(f)
    }
}

impl Report {
    pub fn new(
        days: Days,
        now: Time,
        totals: Vec<Total>,
        mut found: Vec<Finding>,
        mut gaps: Vec<Gap>,
        requests: u64,
    ) -> Self {
        found.sort_by_key(Finding::rank);
        gaps.sort_by_key(|gap| (gap.reason, gap.kind));
        let (accepted, findings): (Vec<_>, Vec<_>) =
            found.into_iter().partition(|it| it.accepted_at.is_some());
        let verdict = match findings.is_empty() {
            _ if gaps.iter().any(|gap| gap.makes_incomplete) => Verdict::Incomplete,
            true => Verdict::Clean,
            false => Verdict::Findings,
        };
        Self {
            verdict,
            from: days.first,
            to: days.last,
            so_far: days.holds(now).then_some(now),
            totals,
            findings,
            accepted,
            not_covered: gaps,
            requests,
        }
    }

    pub fn days(&self) -> Days {
        Days { first: self.from, last: self.to }
    }
}
