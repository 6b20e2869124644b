//! When an order can be paid.

use super::{Time, margins::SKEW, span::Span};

/// An expiry that is not after the order's creation is an app's way to say "none", or a mistake.
/// The view `reconciler.orders` has the same rule.
pub fn expiry(expires_at: Option<Time>, created_at: Option<Time>) -> Option<Time> {
    expires_at.filter(|at| Some(*at) > created_at)
}

/// From the order's creation to its end, if it has one, with room for clocks that differ.
pub fn window(created_at: Option<Time>, ends_at: Option<Time>) -> Span {
    Span {
        from: created_at.map_or(Time::UNIX_EPOCH, |at| at - SKEW),
        to: ends_at.map_or(Time::MAX_UTC, |at| at + SKEW),
    }
}
