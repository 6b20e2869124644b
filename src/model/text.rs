//! Text from outside that is safe to store, log and print.

use std::fmt;

use serde::{Deserialize, Serialize};

const LONGEST: usize = 300;
/// Phone, card and bank account numbers all have at least this many digits.
const DIGITS_OF_A_NUMBER: usize = 7;

/// Bounded, printable ASCII; anything else is escaped. No database encoding refuses it and no
/// terminal acts on it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Text(String);

impl Text {
    pub fn new(text: impl AsRef<str>) -> Self {
        let mut safe = String::new();
        for c in text.as_ref().chars() {
            if safe.len() >= LONGEST {
                safe.push_str("...");
                break;
            }
            match c {
                ' '..='~' => safe.push(c),
                _ => safe.extend(c.escape_default()),
            }
        }
        Self(safe)
    }

    /// For free-form messages, which may quote somebody's number, in groups or whole.
    pub fn without_numbers(text: &str) -> Self {
        let mut masked = String::new();
        let mut rest = text;
        while let Some(start) = rest.find(|c: char| c.is_ascii_digit()) {
            masked.push_str(&rest[..start]);
            rest = &rest[start..];
            let end = rest.find(|c: char| !c.is_ascii_digit() && !" -*./".contains(c));
            let run =
                rest[..end.unwrap_or(rest.len())].trim_end_matches(|c: char| !c.is_ascii_digit());
            let long = run.bytes().filter(u8::is_ascii_digit).count() >= DIGITS_OF_A_NUMBER;
            masked.push_str(if long { "[number]" } else { run });
            rest = &rest[run.len()..];
        }
        Self::new(masked + rest)
    }

    /// For text that went through `new` before it was stored.
    pub fn stored(text: String) -> Self {
        Self(text)
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for Text {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn control_characters_are_escaped_and_length_is_bounded() {
        assert_eq!(Text::new("a\0b\x1b[2J\n").as_str(), r"a\u{0}b\u{1b}[2J\n");
        assert!(Text::new("é".repeat(10_000)).as_str().len() < LONGEST + 20);
    }

    #[test]
    fn long_numbers_are_masked() {
        let text =
            Text::without_numbers("code 51: account 0812-3456-789 closed, card 411111******1111.");
        assert_eq!(text.as_str(), "code 51: account [number] closed, card [number].");
    }
}
