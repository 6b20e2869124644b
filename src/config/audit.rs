//! `[audit]`

use std::{str::FromStr, time::Duration};

use chrono::NaiveTime;
use serde::Deserialize;
use strum::VariantNames;

use super::{
    error::{SettingsError, refuse},
    values::{List, Parsed, Span},
};
use crate::model::{kind::Kind, payee::BankAccount, transaction::AccountId};

const DAY: u64 = 24 * 3600;

#[derive(Clone)]
pub struct Audit {
    /// In Jakarta.
    pub daily_at: Option<NaiveTime>,
    /// How many days before yesterday the daily run looks at again.
    pub look_back_days: u64,
    pub kinds: Vec<Kind>,
    pub accounts: Vec<AccountId>,
    /// A payout to one of these is a withdrawal.
    pub own_bank_accounts: Vec<BankAccount>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Section {
    daily_at: Option<Parsed<TimeOfDay>>,
    look_back: Option<Parsed<Span>>,
    kinds: Option<List<String>>,
    accounts: Option<List<String>>,
    own_bank_accounts: Option<List<String>>,
}

struct TimeOfDay(NaiveTime);

impl FromStr for TimeOfDay {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let time = NaiveTime::parse_from_str(text, "%H:%M").or_else(|_| text.parse());
        time.map(Self).map_err(|_| r#"must be a time of day in Jakarta, such as "06:00""#)
    }
}

impl Section {
    pub(super) fn resolve(self) -> Result<Audit, SettingsError> {
        let words = |list: Option<List<String>>| list.into_iter().flat_map(|list| list.0);
        let mut kinds = Vec::new();
        for word in words(self.kinds) {
            match word.trim().to_lowercase().parse() {
                Ok(kind) => kinds.push(kind),
                Err(_) => refuse!("audit.kinds has {word:?}; use {}", Kind::VARIANTS.join(", ")),
            }
        }
        let look_back_days = self.look_back.map_or(7, |span| span.0.0.as_secs() / DAY);
        if look_back_days > 90 {
            refuse!("audit.look_back must be 90d or less");
        }
        let mut own_bank_accounts = Vec::new();
        for (place, written) in (1..).zip(words(self.own_bank_accounts)) {
            match BankAccount::new(&written).filter(BankAccount::is_whole) {
                Some(account) => own_bank_accounts.push(account),
                None => refuse!(
                    "entry {place} of audit.own_bank_accounts is not a whole account number; write \
                     its digits in quotes, such as \"1234567890\""
                ),
            }
        }
        let accounts = words(self.accounts).map(|account| AccountId(account.trim().into()));
        Ok(Audit {
            daily_at: self.daily_at.map(|at| at.0.0),
            look_back_days,
            kinds,
            own_bank_accounts,
            accounts: accounts.filter(|account| !account.0.is_empty()).collect(),
        })
    }
}

impl Audit {
    /// How long a row must outlive retention for the daily run to find it.
    pub fn needs_rows_for(&self) -> Duration {
        Duration::from_secs(self.daily_at.map_or(0, |_| (self.look_back_days + 3) * DAY))
    }
}
