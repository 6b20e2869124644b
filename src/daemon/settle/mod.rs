//! Turns what is known into changes to rows.
//!
//! `matcher` takes the numbers that a page or an order has changed. `snapshot` gathers one's facts
//! and has `domain::invoice` weigh them, and `outcome` stores the owners and the rows' `answers`.
//! Every answer, an inquiry's too, is then stored by `commit`, and by `change` if its row must be
//! locked.

mod answers;
pub mod change;
pub mod commit;
pub mod failures;
pub mod matcher;
mod outcome;
mod snapshot;
