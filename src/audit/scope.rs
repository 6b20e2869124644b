//! Which kinds and accounts a run covers.

use std::collections::BTreeSet;

use crate::{
    config,
    model::{channel::AccountChannel, kind::Kind, transaction::AccountId},
};

/// That is how a thief would take the money, whatever the merchant uses.
const ALWAYS_READ: Kind = Kind::Disbursement;

/// Every kind that is used, on every account that is: a thief keeps to no habit of the merchant's.
pub struct Scope {
    pub kinds: BTreeSet<Kind>,
    pub accounts: BTreeSet<AccountId>,
    used: Vec<AccountChannel>,
}

impl Scope {
    pub fn new(used: Vec<AccountChannel>, more: &config::Audit, default: &AccountId) -> Self {
        let kinds = used.iter().map(|it| it.kind).chain(more.kinds.iter().copied()).collect();
        let mut accounts =
            BTreeSet::from_iter(used.iter().map(|it| &it.account).chain(&more.accounts).cloned());
        if accounts.is_empty() {
            accounts.insert(default.clone());
        }
        Self { kinds, accounts, used }
    }

    /// The kinds whose lists are read.
    pub fn lists(&self) -> BTreeSet<Kind> {
        self.kinds.iter().filter_map(|kind| kind.list_kind()).chain([ALWAYS_READ]).collect()
    }

    /// Those that are compared: the ones in use, and the ones whose lists they are in.
    pub fn compared(&self) -> BTreeSet<Kind> {
        &self.kinds | &self.lists()
    }

    pub fn on_each_account(&self, kinds: BTreeSet<Kind>) -> impl Iterator<Item = AccountChannel> {
        self.accounts.iter().flat_map(move |account| {
            kinds.clone().into_iter().map(|kind| AccountChannel { kind, account: account.clone() })
        })
    }

    /// Whether a list is read though this account does not use it, so that it may lack it.
    pub fn is_incidental(&self, list: &AccountChannel) -> bool {
        let users = || self.used.iter().filter(|it| it.kind.list_kind() == Some(list.kind));
        let is_asked_for = self.kinds.iter().any(|kind| kind.list_kind() == Some(list.kind));
        !is_asked_for
            || users().next().is_some()
                && users().all(|it| it.account != list.account)
                && self.used.iter().any(|it| it.account == list.account)
    }

    /// The kind under which entries of `kind`'s list are reported.
    pub fn shown_as(&self, kind: Kind) -> Kind {
        kind.listed_with().filter(|_| !self.kinds.contains(&kind)).unwrap_or(kind)
    }
}
