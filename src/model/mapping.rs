//! The proof of a source's mapping. Rows that the app has marked paid should be paid at Singapay.
//! If none is, the settings misread the table, and "no payment was found" means nothing.

use std::{fmt, ops::Range};

use chrono::TimeDelta;

use super::{
    Time,
    answer::{AmountCheck, Answer, Record},
    entry::Entry,
    margins::WRONG_ZONE,
    money::Amount,
    span::Span,
    status::Status,
    text::Text,
    transaction::Terms,
    wib,
    window::window,
};

/// How many of each kind's newest paid rows are looked up.
pub const SAMPLE: usize = 5;
/// Fewer may be test orders, or have been paid in cash.
pub const ENOUGH: usize = 3;
/// How long after its order a prompt payment seems to come, when UTC is read as Indonesian time.
const SHIFTED: Range<TimeDelta> = TimeDelta::minutes(7 * 60 - 1)..TimeDelta::hours(10);

/// A row of the merchant's, as its settings read it.
#[derive(Clone, Debug)]
pub struct SampleRow {
    pub key: String,
    pub terms: Terms,
    /// An invoice always has it.
    pub created_at: Option<Time>,
}

/// What Singapay says of a paid row, the closest to agreement first.
#[derive(Clone, Debug, PartialEq)]
pub enum SampleResult {
    /// For an invoice, `after` is how long after it was made.
    Confirmed {
        after: Option<TimeDelta>,
        /// A like payment lies just outside its window, and may be the real one.
        has_rival: bool,
    },
    OutsideWindow {
        paid_at: Time,
    },
    OtherAmount(Option<Amount>),
    NotPaid,
    Unknown,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MappingStatus {
    Confirmed,
    /// Too few rows could be tried to say.
    Untested,
    /// More of Singapay's list must be read first.
    Unread,
    Contradicted(Contradiction),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display)]
pub enum Contradiction {
    #[strum(to_string = "Singapay confirms none of the newest paid rows")]
    NoneConfirmed,
    #[strum(to_string = "most of the newest paid rows were paid outside their windows")]
    OutsideWindows,
    #[strum(to_string = "the newest paid rows were paid 7 hours or more after they were made")]
    Shifted,
}

impl Contradiction {
    pub fn fix(self) -> &'static str {
        match self {
            Self::NoneConfirmed => {
                "compare read.reference, read.amount, read.account_id and time_zone with those \
                 rows, and leave another gateway's rows out with `where`"
            }
            Self::OutsideWindows => {
                "compare time_zone, read.created_at and read.expires_at with those rows"
            }
            Self::Shifted => {
                "that is how UTC looks when it is read as local time; correct time_zone and any \
                 `at time zone`, or set check_mapping = false if they are right"
            }
        }
    }
}

impl SampleRow {
    /// For an invoice.
    pub fn window(&self) -> Span {
        window(self.created_at, self.terms.expiry(self.created_at))
    }

    /// Its window, and as far around it as a wrong zone could have moved that.
    pub fn surroundings(&self) -> Span {
        let Span { from, to } = self.window();
        let to = if self.terms.expiry(self.created_at).is_some() { to + WRONG_ZONE } else { to };
        Span { from: from - WRONG_ZONE, to }
    }

    /// `None` if the answer says nothing either way.
    pub fn by_answer(&self, answer: &Answer) -> Option<SampleResult> {
        match answer {
            // An app may call a payout done as soon as Singapay has accepted it.
            Answer::Record(record) if record.status.is_some_and(Status::is_final) => {
                let stated = record.check_amount(self.terms.amount) != AmountCheck::Missing;
                let paid = SampleResult::Confirmed { after: None, has_rival: false };
                stated.then(|| self.unpaid_by(record).unwrap_or(paid))
            }
            Answer::Foreign(_) | Answer::NotFound { conclusive: true } | Answer::Invalid(_) => {
                Some(SampleResult::Unknown)
            }
            _ => None,
        }
    }

    /// The best that any of a list's entries says of this invoice.
    pub fn by_entries<'a>(&self, entries: impl IntoIterator<Item = &'a Entry>) -> SampleResult {
        let number = self.terms.number();
        let findings = entries.into_iter().filter(|entry| entry.reference == number).map(|entry| {
            self.unpaid_by(&entry.record).unwrap_or_else(|| match entry.made_at {
                Some(paid_at) if !self.window().contains(paid_at) => {
                    SampleResult::OutsideWindow { paid_at }
                }
                at => SampleResult::Confirmed {
                    after: at.zip(self.created_at).map(|(paid_at, made_at)| paid_at - made_at),
                    has_rival: false,
                },
            })
        });
        let findings = Vec::from_iter(findings);
        let has_rival = findings.iter().any(|finding| {
            matches!(finding, SampleResult::OutsideWindow { paid_at }
                if self.surroundings().contains(*paid_at))
        });
        match findings.into_iter().min_by_key(SampleResult::distance) {
            Some(SampleResult::Confirmed { after, .. }) => {
                SampleResult::Confirmed { after, has_rival }
            }
            finding => finding.unwrap_or(SampleResult::Unknown),
        }
    }

    fn unpaid_by(&self, record: &Record) -> Option<SampleResult> {
        match (record.status, record.check_amount(self.terms.amount)) {
            (Some(Status::Success | Status::Refunded), AmountCheck::Fits) => None,
            (Some(Status::Success | Status::Refunded), _) => {
                Some(SampleResult::OtherAmount(record.report.reported_amount))
            }
            _ => Some(SampleResult::NotPaid),
        }
    }
}

impl SampleResult {
    pub fn is_confirmed(&self) -> bool {
        matches!(self, Self::Confirmed { .. })
    }

    /// Whether no other row could make the mapping contradicted.
    pub fn is_proof(&self) -> bool {
        self.is_prompt() && matches!(self, Self::Confirmed { has_rival: false, .. })
    }

    fn is_prompt(&self) -> bool {
        matches!(self, Self::Confirmed { after, .. } if *after < Some(SHIFTED.start))
    }

    fn is_outside(&self) -> bool {
        matches!(self, Self::OutsideWindow { .. })
    }

    fn is_shifted(&self) -> bool {
        matches!(self, Self::Confirmed { after: Some(after), .. } if SHIFTED.contains(after))
    }

    fn distance(&self) -> (u8, Option<TimeDelta>) {
        match self {
            Self::Confirmed { after, .. } => (0, *after),
            Self::OutsideWindow { .. } => (1, None),
            Self::OtherAmount(_) => (2, None),
            Self::NotPaid => (3, None),
            Self::Unknown => (4, None),
        }
    }
}

impl fmt::Display for SampleResult {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Confirmed { after: Some(after), .. } => {
                write!(f, "paid {} minutes after it was made", after.num_minutes())
            }
            Self::Confirmed { after: None, .. } => f.write_str("paid"),
            Self::OutsideWindow { paid_at } => {
                write!(f, "paid at {}, outside its window", wib(*paid_at))
            }
            Self::OtherAmount(Some(amount)) => write!(f, "paid, but {}", amount.rupiah()),
            Self::OtherAmount(None) => f.write_str("paid, but with no amount"),
            Self::NotPaid => f.write_str("not paid at Singapay"),
            Self::Unknown => f.write_str("not known to Singapay"),
        }
    }
}

/// `converts_times` says that the settings move the table's times from one zone to another. A
/// window that is longer than such a mistake still holds its payment, which only seems to be slow.
pub fn judge(findings: &[SampleResult], converts_times: bool) -> MappingStatus {
    let count =
        |is_counted: fn(&SampleResult) -> bool| findings.iter().filter(|it| is_counted(it)).count();
    let (confirmed, shifted) = (count(SampleResult::is_confirmed), count(SampleResult::is_shifted));
    if count(SampleResult::is_proof) > 0 {
        MappingStatus::Confirmed
    } else if confirmed > 0 && count(SampleResult::is_outside) >= ENOUGH.max(confirmed + 1) {
        MappingStatus::Contradicted(Contradiction::OutsideWindows)
    } else if count(SampleResult::is_prompt) > 0 || confirmed > 0 && !converts_times {
        MappingStatus::Confirmed
    } else if findings.len() < ENOUGH {
        MappingStatus::Untested
    } else if confirmed == 0 {
        MappingStatus::Contradicted(Contradiction::NoneConfirmed)
    } else if shifted > 1 && shifted * 2 > confirmed {
        MappingStatus::Contradicted(Contradiction::Shifted)
    } else {
        MappingStatus::Confirmed
    }
}

/// How a log line or `check` names a row.
impl fmt::Display for SampleRow {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (key, reference) = (Text::new(&self.key), Text::new(&self.terms.reference));
        write!(f, "row {key} ({} {reference})", self.terms.kind)
    }
}

impl SampleRow {
    /// `finding`, with what the row says against it.
    pub fn with(&self, finding: &SampleResult) -> String {
        let own = match (finding, self.created_at, self.terms.amount) {
            (SampleResult::OutsideWindow { .. }, Some(made_at), _) => {
                let end = self
                    .terms
                    .expiry(self.created_at)
                    .map_or(String::new(), |end| format!(" to {}", wib(end)));
                format!(", which is from {}{end}", wib(made_at))
            }
            (SampleResult::OtherAmount(_), _, Some(amount)) => {
                format!(", where the row has {}", amount.rupiah())
            }
            _ => String::new(),
        };
        format!("{self}: {finding}{own}")
    }
}

#[cfg(test)]
mod tests {
    use super::{Contradiction::*, *};

    #[test]
    fn three_rows_that_fail_contradict_and_one_prompt_payment_confirms() {
        let paid = |hours, has_rival| SampleResult::Confirmed {
            after: Some(TimeDelta::hours(hours)),
            has_rival,
        };
        let after = |hours| paid(hours, false);
        let outside = || SampleResult::OutsideWindow { paid_at: Time::UNIX_EPOCH };
        let unknown = || SampleResult::Unknown;
        for (findings, converts_times, standing) in [
            (vec![unknown(), unknown()], true, MappingStatus::Untested),
            (vec![unknown(); 3], false, MappingStatus::Contradicted(NoneConfirmed)),
            (vec![unknown(), unknown(), after(0)], true, MappingStatus::Confirmed),
            (vec![after(7), after(8), after(20)], true, MappingStatus::Contradicted(Shifted)),
            (vec![after(7), after(8), after(20)], false, MappingStatus::Confirmed),
            (vec![after(7), after(8), after(1)], true, MappingStatus::Confirmed),
            (vec![after(7), after(30), after(20)], true, MappingStatus::Confirmed),
            (vec![after(7)], true, MappingStatus::Untested),
            (vec![after(8), unknown(), unknown()], true, MappingStatus::Confirmed),
            (vec![paid(0, true); 5], true, MappingStatus::Confirmed),
            (
                vec![paid(0, true), outside(), outside(), outside()],
                false,
                MappingStatus::Contradicted(OutsideWindows),
            ),
        ] {
            assert_eq!(judge(&findings, converts_times), standing, "{findings:?}");
        }
    }
}
