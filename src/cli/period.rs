//! `--since` and `--until`

use chrono::{DateTime, NaiveDate, NaiveDateTime, TimeDelta, Utc};

use crate::{
    config::refuse,
    model::{JAKARTA, Time},
};

#[derive(clap::Args, Clone, Copy)]
pub struct Period {
    /// From this date or time, in Jakarta unless it names a zone; or for this long, such as 6h
    #[arg(long, value_name = "TIME", value_parser = |text: &str| read(text, false))]
    pub since: Option<Time>,
    /// Up to this time, or to the end of this date
    #[arg(long, value_name = "TIME", value_parser = |text: &str| read(text, true))]
    pub until: Option<Time>,
}

impl Period {
    pub fn is_set(self) -> bool {
        self.since.or(self.until).is_some()
    }

    pub fn checked(self) -> anyhow::Result<Self> {
        if self.since.zip(self.until).is_some_and(|(since, until)| since >= until) {
            refuse!("--since is after --until");
        }
        Ok(self)
    }
}

fn read(text: &str, is_end: bool) -> Result<Time, &'static str> {
    let zones = [
        ("WIB", "+07:00"),
        ("WITA", "+08:00"),
        ("WIT", "+09:00"),
        ("UTC", "+00:00"),
        ("Z", "+00:00"),
    ];
    let upper = text.trim().to_uppercase();
    let named = zones.iter().find_map(|(name, offset)| {
        Some(format!("{}{offset}", upper.strip_suffix(name)?.trim_end()))
    });
    let time = named.unwrap_or(upper).replacen('T', " ", 1);
    let in_jakarta = |plain: NaiveDateTime| Some(plain.checked_sub_offset(JAKARTA)?.and_utc());
    let date = time
        .parse::<NaiveDate>()
        .ok()
        .and_then(|date| date.checked_add_signed(TimeDelta::days(is_end.into())));
    let found = date.and_then(|date| in_jakarta(date.into())).or_else(|| {
        ["%F %T%.f", "%F %R"].iter().find_map(|form| {
            let zoned =
                DateTime::parse_from_str(&time, &format!("{form} %#z")).map(|it| it.to_utc());
            zoned.ok().or_else(|| in_jakarta(NaiveDateTime::parse_from_str(&time, form).ok()?))
        })
    });
    // To the parser `15M` is fifteen months.
    let span = humantime::parse_duration(text).ok().filter(|_| !text.contains('M'));
    let ago = span.and_then(|span| Utc::now().checked_sub_signed(TimeDelta::from_std(span).ok()?));
    (found.or(ago).filter(|time| (0..253_402_300_800).contains(&time.timestamp())))
        .ok_or("write 2026-03-04, \"2026-03-04 13:00\", 2026-03-04T06:00:00Z or 6h")
}

#[cfg(test)]
mod tests {
    use super::read;

    #[test]
    fn a_time_is_jakartas_unless_it_names_a_zone() {
        let utc = |text, is_end| read(text, is_end).map(|time| time.format("%d %R").to_string());
        for text in [
            "2026-03-04 13:00",
            "2026-03-04T13:00:00",
            "2026-03-04 14:00 WITA",
            "2026-03-04t06:00:00.5z",
            "2026-03-04 08:00+02",
            "2026-03-04 13:00:00 WIB",
        ] {
            assert_eq!(utc(text, true).as_deref(), Ok("04 06:00"), "{text}");
        }
        assert_eq!(
            [false, true].map(|it| utc("2026-03-04", it).unwrap()),
            ["03 17:00", "04 17:00"]
        );
        assert!(
            ["04/03/2026", "26-03-04", "2026-02-30", "15M", ""]
                .iter()
                .all(|it| read(it, false).is_err())
        );
    }
}
