//! The fleet's request limit.

use std::{fmt, str::FromStr, time::Duration};

/// A limit such as `30/min`, kept as the even spacing between two requests.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rate {
    spacing: Duration,
    written: String,
}

impl Rate {
    /// Whole microseconds, as Postgres counts them, and never zero.
    pub fn spacing(&self) -> Duration {
        self.spacing
    }

    pub fn per_second(&self) -> f64 {
        self.spacing.as_secs_f64().recip()
    }
}

impl Default for Rate {
    fn default() -> Self {
        Self { spacing: Duration::from_secs(2), written: "30/min".into() }
    }
}

#[derive(Debug, thiserror::Error)]
#[error(r#"not a rate: write requests per period, such as "30/min", "200/s" or "1/10s", and at least one a day"#)]
pub struct NotARate;

impl FromStr for Rate {
    type Err = NotARate;

    fn from_str(text: &str) -> Result<Self, NotARate> {
        let (count, period) = text.split_once('/').ok_or(NotARate)?;
        let count: std::num::NonZeroU32 = count.trim().parse().map_err(|_| NotARate)?;
        let period = period.trim();
        let one = if period.starts_with(|c: char| c.is_ascii_digit()) { "" } else { "1" };
        let period = humantime::parse_duration(&format!("{one}{period}")).map_err(|_| NotARate)?;
        if period.is_zero() || period > Duration::from_secs(24 * 3600) {
            return Err(NotARate);
        }
        let micros = period.as_nanos().div_ceil(u128::from(count.get()) * 1000);
        let spacing = Duration::from_micros(micros.try_into().map_err(|_| NotARate)?);
        Ok(Self { spacing, written: text.trim().to_owned() })
    }
}

impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.written)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spacing_is_rounded_up() {
        for (text, micros) in
            [("30/min", 2_000_000), ("1/10s", 10_000_000), ("3 / s", 333_334), ("99999999/s", 1)]
        {
            assert_eq!(text.parse::<Rate>().unwrap().spacing().as_micros(), micros, "{text}");
        }
    }

    #[test]
    fn nonsense_is_refused() {
        for text in ["", "30", "0/s", "-1/s", "1/0s", "1/", "1.5/s", "1/month"] {
            assert!(text.parse::<Rate>().is_err(), "{text}");
        }
    }
}
