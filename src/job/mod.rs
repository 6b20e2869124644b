//! What every job of the daemon uses: its connections, a place to note progress, and wake-ups.

pub mod postgres;
pub mod progress;
pub mod signals;
