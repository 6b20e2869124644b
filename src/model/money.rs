//! Rupiah, as exact decimals.

use std::{fmt, str::FromStr};

use rust_decimal::{Decimal, RoundingStrategy};
use serde::{Deserialize, Serialize};

/// Equal by value: `75000` is `75000.00`. In JSON it is a string.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Amount(pub Decimal);

#[derive(Debug, thiserror::Error)]
#[error(
    "not an amount: write rupiah in digits, with a point only before cents (75000 or 75000.50)"
)]
pub struct NotAnAmount;

impl FromStr for Amount {
    type Err = NotAnAmount;

    fn from_str(text: &str) -> Result<Self, NotAnAmount> {
        let (whole, cents) = text.split_once('.').unwrap_or((text, "0"));
        let digits = |part: &str| !part.is_empty() && part.bytes().all(|b| b.is_ascii_digit());
        if !digits(whole) || !digits(cents) || whole.len() > 18 {
            return Err(NotAnAmount);
        }
        let padding = cents.len() - cents.trim_end_matches('0').len().max(cents.len().min(2));
        Decimal::from_str_exact(&text[..text.len() - padding]).map(Self).map_err(|_| NotAnAmount)
    }
}

impl Amount {
    /// For figures that a person or an app wrote. In Indonesia `75.000` is seventy-five thousand,
    /// so three decimals are refused rather than read as seventy-five.
    pub fn from_written(text: &str) -> Result<Self, NotAnAmount> {
        let amount: Self = text.parse()?;
        let ambiguous =
            text.split_once('.').is_some_and(|(whole, cents)| whole.len() <= 3 && cents.len() == 3);
        if ambiguous || amount.0.scale() > 8 { Err(NotAnAmount) } else { Ok(amount) }
    }

    /// For Singapay's figures, which can carry the noise of a float.
    pub fn to_the_sen(text: &str) -> Result<Self, NotAnAmount> {
        let end = text.find('.').map_or(text.len(), |point| point + ".000".len());
        let (figure, noise) = text.split_at_checked(end).unwrap_or((text, ""));
        if !noise.bytes().all(|b| b.is_ascii_digit()) {
            return Err(NotAnAmount);
        }
        let Self(figure) = figure.parse()?;
        Ok(Self(figure.round_dp_with_strategy(2, RoundingStrategy::MidpointAwayFromZero)))
    }

    pub fn checked_add(self, other: Self) -> Option<Self> {
        self.0.checked_add(other.0).map(Self)
    }

    pub fn plus(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }

    pub fn minus(self, other: Self) -> Self {
        Self(self.0.saturating_sub(other.0))
    }

    /// As written in Indonesia: `Rp 1.250.000,50`.
    pub fn rupiah(self) -> String {
        let plain = self.0.abs().normalize().to_string();
        let (whole, cents) = plain.split_once('.').unwrap_or((&plain, ""));
        let mut text = String::from(if self.0 < Decimal::ZERO { "-Rp " } else { "Rp " });
        for (at, digit) in whole.chars().enumerate() {
            if at > 0 && (whole.len() - at) % 3 == 0 {
                text.push('.');
            }
            text.push(digit);
        }
        if cents.is_empty() { text } else { format!("{text},{cents:0<2}") }
    }
}

/// What Singapay says was paid.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Figures {
    pub net: Option<Amount>,
    pub gross: Option<Amount>,
    /// It is not in IDR.
    pub foreign: bool,
}

impl Figures {
    /// The expected amounts that this pays. `None` is a row that accepts any.
    pub fn expectations_met(self) -> impl Iterator<Item = Option<Amount>> {
        let figures = self.net.into_iter().chain(self.gross).map(Some);
        figures.chain([None]).filter(move |_| !self.foreign)
    }

    pub fn pay(self, expected: Option<Amount>) -> bool {
        self.expectations_met().any(|met| met == expected)
    }
}

impl fmt::Display for Amount {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::testing::amount;

    #[test]
    fn spellings_of_one_amount_are_equal() {
        for text in ["75000.0", "75000.00", "75000.000000000000000000000000000000000"] {
            assert_eq!(amount(text), amount("75000"));
        }
        assert_ne!(amount("9007199254740993"), amount("9007199254740992"));
    }

    #[test]
    fn anything_but_plain_digits_is_refused() {
        for text in ["", "-1", "1,000", "1.000.000", "1_000", "NaN", ".5", "5.", "1e3"] {
            assert!(text.parse::<Amount>().is_err(), "{text}");
        }
        assert!(Amount::from_written("75.000").is_err());
        assert_eq!(Amount::from_written("75000.000").unwrap(), amount("75000"));
    }

    #[test]
    fn noise_is_rounded_to_the_sen() {
        let long = format!("0.1{}", "9".repeat(40));
        for (text, sen) in [
            ("909.3600000000001", "909.36"),
            ("49999.99999999999", "50000.00"),
            ("49999.994", "49999.99"),
            ("75000", "75000"),
            (&long, "0.20"),
        ] {
            assert_eq!(Amount::to_the_sen(text).unwrap().to_string(), sen);
        }
        assert!(["1.000.000", "1.000x", "1.00é"].iter().all(|it| Amount::to_the_sen(it).is_err()));
    }

    #[test]
    fn rupiah_are_grouped_by_points() {
        assert_eq!(amount("1250000.50").rupiah(), "Rp 1.250.000,50");
        assert_eq!(amount("500.00").rupiah(), "Rp 500");
        assert_eq!(amount("1").minus(amount("250001")).rupiah(), "-Rp 250.000");
    }
}
