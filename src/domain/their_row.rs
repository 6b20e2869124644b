//! The merchant's row, as just read.

use super::{
    Time,
    source_row::{Fingerprint, SourceRow, WordMeaning},
    text::Text,
    transaction::Terms,
};

#[derive(Clone, Debug, PartialEq)]
pub struct TheirRow {
    pub standing: WordMeaning,
    pub word: Option<String>,
    pub fingerprint: Option<Fingerprint>,
    pub terms: Result<Terms, Text>,
    pub created_at: Option<Time>,
}

impl SourceRow {
    /// Whether their row has changed, or gone, since we last followed it.
    pub fn has_missed(&self, theirs: Option<&TheirRow>) -> bool {
        self.fingerprint.is_none()
            || theirs.and_then(|theirs| theirs.fingerprint.as_ref()) != self.fingerprint.as_ref()
    }
}

impl TheirRow {
    pub fn gone() -> Self {
        Self {
            standing: WordMeaning::Other,
            word: None,
            fingerprint: None,
            terms: Err(Text::new("the row is gone")),
            created_at: None,
        }
    }
}
