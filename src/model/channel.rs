//! One kind on one account.

use super::{kind::Kind, transaction::AccountId};

/// The requests of one kind for one account: what one list covers, and the smallest thing that
/// can be paused.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct AccountChannel {
    pub kind: Kind,
    pub account: AccountId,
}

impl AccountChannel {
    /// How rows of this channel spell their account, with a null as empty.
    pub fn spellings(&self, default: &AccountId) -> Vec<AccountId> {
        let unnamed = (self.account == *default).then(AccountId::default);
        unnamed.into_iter().chain([self.account.clone()]).collect()
    }
}
