//! Why requests stop, and which ones.

use std::{fmt, time::Duration};

use serde::Serialize;
use strum::{Display, EnumString, IntoStaticStr, VariantArray};

use super::{channel::AccountChannel, kind::Kind, text::Text, transaction::AccountId};

/// The longest that a `Retry-After` is obeyed.
pub const LONGEST_PAUSE: Duration = Duration::from_secs(15 * 60);

#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    Hash,
    Serialize,
    Display,
    EnumString,
    IntoStaticStr,
    VariantArray,
)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum Cause {
    RateLimited,
    Unreachable,
    Outage,
    CredentialsRefused,
    IpNotAllowed,
    AccountRefused,
    /// One replica's tokens keep being refused. The only pause that is not the fleet's.
    TokenRefused,
}

impl Cause {
    pub fn fix(self) -> &'static str {
        match self {
            Self::RateLimited => {
                "lower singapay.rate_limit if this repeats; your checkout shares Singapay's limit"
            }
            Self::Unreachable => "check the network, DNS, singapay.proxy and singapay.base_url",
            Self::Outage => "nothing to do unless it lasts; then ask Singapay",
            Self::CredentialsRefused => {
                "check client_id, client_secret, api_key and environment under [singapay], and \
                 this machine's date"
            }
            Self::IpNotAllowed => {
                "add this address to the allow-list in Singapay's dashboard, or set singapay.proxy"
            }
            Self::AccountRefused => {
                "check the account id, and give the account its own [[singapay.credentials]] if \
                 it has them"
            }
            Self::TokenRefused => {
                "another program or replica with the same credentials may be revoking this one's \
                 tokens"
            }
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Accounts {
    Only(Vec<AccountId>),
    AllBut(Vec<AccountId>),
}

impl Accounts {
    pub const ALL: Self = Self::AllBut(Vec::new());

    pub fn contains(&self, account: &AccountId) -> bool {
        match self {
            Self::Only(accounts) => accounts.contains(account),
            Self::AllBut(accounts) => !accounts.contains(account),
        }
    }

    pub fn without(&self, others: &Self) -> Self {
        let (Self::Only(listed) | Self::AllBut(listed)) = others;
        let keep = |all: &[AccountId]| {
            let kept = all.iter().filter(|it| self.contains(it) && !others.contains(it));
            Self::Only(kept.cloned().collect())
        };
        match (self, others) {
            (Self::Only(own), _) => keep(own),
            (Self::AllBut(_), Self::AllBut(_)) => keep(listed),
            (Self::AllBut(own), Self::Only(_)) => Self::AllBut([&own[..], listed].concat()),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Scope {
    /// `None` for every kind.
    pub kind: Option<Kind>,
    pub accounts: Accounts,
}

impl Scope {
    pub const EVERYTHING: Self = Self { kind: None, accounts: Accounts::ALL };

    pub fn covers(&self, channel: &AccountChannel) -> bool {
        self.kind.is_none_or(|kind| kind == channel.kind)
            && self.accounts.contains(&channel.account)
    }

    /// Those that it names one by one. A pause on one kind always does.
    pub fn channels(&self) -> Vec<AccountChannel> {
        let (Some(kind), Accounts::Only(accounts)) = (self.kind, &self.accounts) else {
            return Vec::new();
        };
        accounts.iter().map(|account| AccountChannel { kind, account: account.clone() }).collect()
    }
}

impl From<Accounts> for Scope {
    fn from(accounts: Accounts) -> Self {
        Self { kind: None, accounts }
    }
}

impl From<&AccountChannel> for Scope {
    fn from(channel: &AccountChannel) -> Self {
        Self { kind: Some(channel.kind), accounts: Accounts::Only(vec![channel.account.clone()]) }
    }
}

impl fmt::Display for Scope {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.kind {
            Some(kind) => write!(f, "{kind} requests")?,
            None => f.write_str("all requests")?,
        }
        let (word, accounts) = match &self.accounts {
            Accounts::AllBut(accounts) if accounts.is_empty() => return Ok(()),
            Accounts::AllBut(accounts) => ("except for", accounts),
            Accounts::Only(accounts) => ("for", accounts),
        };
        let names: Vec<_> = accounts.iter().map(AccountId::to_string).collect();
        write!(f, " {word} account {}", names.join(", "))
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Pause {
    pub cause: Cause,
    pub scope: Scope,
    pub detail: Text,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn without_leaves_exactly_the_accounts_that_the_other_lacks() {
        let ids = ["A", "B", "C", "D"].map(|id| AccountId(id.into()));
        let lists = [&ids[..0], &ids[..2], &ids[1..3]].map(<[_]>::to_vec);
        let sets =
            lists.map(|list| [Accounts::Only(list.clone()), Accounts::AllBut(list)]).concat();
        for (own, others) in sets.iter().flat_map(|own| sets.iter().map(move |it| (own, it))) {
            let left = own.without(others);
            let right = |id| left.contains(id) == (own.contains(id) && !others.contains(id));
            assert!(ids.iter().all(right), "{own:?} without {others:?}");
        }
    }
}
