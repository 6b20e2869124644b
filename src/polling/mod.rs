//! Spends the requests that the scheduler hands out: on one transaction, or on one page of a list.

pub mod dispatch;
pub mod inquiry;
pub mod lists;
