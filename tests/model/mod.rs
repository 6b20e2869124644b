//! Generated histories of one VA number or link, with a known truth, and judges of what became of
//! their orders. The unit tests play them against the pure core, and `tests/it` against the binary.
//!
//! Nothing here shares code with the daemon. Times are seconds from the daemon's first start.

mod billing;
mod books;
mod counting;
mod history;
mod judge;

pub use self::{
    billing::AFTER,
    books::Books,
    counting::Count,
    history::{DAY, HOUR, History, Listed, Word},
    judge::{Ending, Tally},
};
