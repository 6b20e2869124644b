//! Warns of rows that are dated in the future, as a wrong time zone does, or that end before they
//! begin.

use super::repeats::log_once;
use crate::model::{Time, margins::SKEW, transaction::Terms};

pub fn warn(terms: &Terms, created_at: Time, seen_at: Time) {
    if terms.kind.is_invoice() && terms.expires_at != terms.expiry(Some(created_at)) {
        log_once!(
            warn,
            "expiry_ignored",
            "expires_at is not after created_at, so the order is taken to have no expiry",
            kind = <&str>::from(terms.kind),
            reference = terms.reference,
            fix = "store null for no expiry, and both times in the same time zone"
        );
    }
    if created_at <= seen_at + SKEW {
        return;
    }
    let hours = ((created_at - seen_at - chrono::TimeDelta::minutes(1)).num_hours()) + 1;
    // The row has aged since it was made, so it is ahead by its zone's offset or by less.
    let cause = match hours {
        ..=1 => "a clock is wrong, or it is local time, such as Asia/Jakarta's (WIB), read as UTC",
        2..=7 => "it looks like Asia/Jakarta time (WIB, UTC+7) read as UTC",
        8 => "it looks like Asia/Makassar time (WITA, UTC+8) read as UTC",
        9 => "it looks like Asia/Jayapura time (WIT, UTC+9) read as UTC",
        _ => "that is more than Asia/Jakarta's or any other Indonesian time zone explains",
    };
    log_once!(
        warn,
        "created_in_future",
        format!("created_at is up to {hours} h in the future; {cause}"),
        kind = <&str>::from(terms.kind),
        reference = terms.reference,
        fix = "store created_at and expires_at with their time zone, or set the source's \
               time_zone; until then an invoice may be flagged and not settled"
    );
}
