//! The audit's rules: which entry of Singapay's is which order's, what each such line amounts to,
//! and what must be asked before anybody is accused. `docs/audit.md` gives them in words.

mod days;
mod facts;
mod finding;
mod line;
mod pairing;
mod report;
mod spans;
mod totals;
mod twins;
mod wants;

pub use self::{
    days::{Days, day_of},
    facts::{Listed, Order, OrderKey, OrderState},
    finding::{Finding, FindingType},
    line::{Class, Line},
    pairing::pair,
    report::{Gap, GapReason, Report, Verdict},
    spans::Spans,
    totals::{Side, Total, Totals},
    twins::LinkPayments,
    wants::{Asked, DAY, Knowledge, Want},
};

#[cfg(test)]
mod tests;
