//! What a transaction is, and the rules about one row. Nothing here does I/O or reads a clock.

mod advice;
pub mod answer;
pub mod attempts;
pub mod channel;
pub mod delivery;
pub mod description;
pub mod details;
pub mod doubt;
pub mod entry;
pub mod follow;
pub mod kind;
pub mod mapping;
pub mod margins;
pub mod merchant_row;
pub mod money;
pub mod pause;
pub mod payee;
pub mod policy;
pub mod problem;
pub mod rate;
pub mod reading;
pub mod schedule;
pub mod source_link;
pub mod span;
pub mod stall;
pub mod status;
pub mod text;
pub mod transaction;
pub mod transitions;
pub mod view;
pub mod webhook;
pub mod window;

#[cfg(test)]
pub mod testing;

pub type Time = chrono::DateTime<chrono::Utc>;

/// Singapay dates its signatures, and some of its times, in Jakarta, which has no summer time.
pub const JAKARTA: chrono::FixedOffset = chrono::FixedOffset::east_opt(7 * 3600).unwrap();

/// In Jakarta's time, which is what Singapay's dashboard shows.
pub fn wib(time: Time) -> String {
    time.with_timezone(&JAKARTA).format("%Y-%m-%d %H:%M:%S WIB").to_string()
}
