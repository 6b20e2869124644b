//! Our copy of Singapay's lists: what has been read whole, and which page to read next.
//!
//! A list has two readers, which never wait for each other. One follows its head, for new entries
//! and old ones just processed. The other catches up on the past, as far as some number needs it.

mod catch_up;
mod reading;
mod span;

pub use self::{
    catch_up::{Need, plan},
    reading::{
        Filter, Goal, Head, PAGE_SIZE, PageSummary, Query, Reader, Reading, Step, WORTH_A_LIST,
    },
    span::{MEMORY, OVERLAP, Span},
};

#[cfg(test)]
mod tests;
