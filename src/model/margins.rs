//! How much room the rules leave for clocks, zones and late payers.

use std::time::Duration;

const HOUR: Duration = Duration::from_secs(3600);

/// How far the merchant's clock and Singapay's may differ.
pub const SKEW: Duration = Duration::from_secs(60);
/// How far a row's time can be out by being stored in the wrong zone: Indonesia reaches UTC+9.
pub const WRONG_ZONE: Duration = HOUR.saturating_mul(10);
/// How long after its window an order on a VA can still be given a late payment.
pub const LATE: Duration = HOUR.saturating_mul(7 * 24);
/// How long an attempt on a link counts as open when it names no end of its own.
pub const UNDATED_ATTEMPT: Duration = HOUR;
