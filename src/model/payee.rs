//! Where a payout went. The whole account number is compared in memory, and never stored or logged.

use std::fmt;

use super::text::Text;

#[derive(Clone, Debug, PartialEq)]
pub struct Payee {
    /// The code of the bank or the e-wallet.
    pub bank: Option<Text>,
    pub account: BankAccount,
}

/// Singapay may mask a part of it.
#[derive(Clone, PartialEq, Eq)]
pub struct BankAccount(String);

impl BankAccount {
    /// Spaces, points and dashes are left out. `None` if there is no digit.
    pub fn new(written: &str) -> Option<Self> {
        let kept = written.chars().filter(|it| !matches!(it, ' ' | '.' | '-'));
        let kept = String::from_iter(kept);
        (kept.is_ascii() && kept.contains(|it: char| it.is_ascii_digit())).then_some(Self(kept))
    }

    pub fn is_whole(&self) -> bool {
        self.0.len() > 4 && self.0.bytes().all(|it| it.is_ascii_digit())
    }

    pub fn last_digits(&self) -> Text {
        Text::new(&self.0[self.0.len().saturating_sub(4)..])
    }
}

impl fmt::Debug for BankAccount {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "...{}", self.last_digits())
    }
}
