//! The merchant's row, as just read.

use super::{
    Time,
    problem::{ErrorCode, Problem},
    source_link::{Fingerprint, MappedStatus, SourceLink},
    transaction::Terms,
};

#[derive(Clone, Debug, PartialEq)]
pub struct MerchantRow {
    pub meaning: MappedStatus,
    pub merchant_status: Option<String>,
    pub fingerprint: Option<Fingerprint>,
    pub terms: Result<Terms, Problem>,
    pub created_at: Option<Time>,
}

impl SourceLink {
    /// Whether their row has changed, or gone, since we last followed it.
    pub fn has_missed(&self, theirs: Option<&MerchantRow>) -> bool {
        self.fingerprint.is_none()
            || theirs.and_then(|theirs| theirs.fingerprint.as_ref()) != self.fingerprint.as_ref()
    }
}

impl MerchantRow {
    /// Whether the app has yet to give it a reference.
    pub fn is_unsent(&self) -> bool {
        self.terms.as_ref().is_err_and(|problem| problem.code == ErrorCode::NoReference)
    }

    /// Two rows with one key stand as one that cannot be read. It is pending if either is.
    pub fn share_key_with(&mut self, other: &Self) {
        self.meaning = match (self.meaning, other.meaning) {
            (MappedStatus::Pending, _) | (_, MappedStatus::Pending) => MappedStatus::Pending,
            (one, other) if one == other => one,
            _ => MappedStatus::Other,
        };
        self.merchant_status
            .take_if(|merchant_status| Some(&*merchant_status) != other.merchant_status.as_ref());
        self.fingerprint = Some(Fingerprint(format!("shared-{}", <&str>::from(self.meaning))));
        self.created_at = self.created_at.min(other.created_at);
        self.terms = Err(ErrorCode::BadSourceRow
            .saying("another row has the same key; choose a key that is unique within `where`"));
    }

    pub fn gone() -> Self {
        Self {
            meaning: MappedStatus::Other,
            merchant_status: None,
            fingerprint: None,
            terms: Err(ErrorCode::BadSourceRow.saying("the row is gone")),
            created_at: None,
        }
    }
}
