//! The audit's rules, which are pure: the lines that orders and entries make, what each line amounts
//! to, and what must be asked before anybody is accused. `docs/audit.md` gives them in words.

mod advice;
mod days;
mod finding;
mod line;
mod lines;
mod links;
mod records;
mod report;
mod shared_number;
mod spans;
mod totals;
mod twins;
mod wants;

pub use self::{
    days::{Days, day_of},
    finding::{Circumstance, Finding, FindingType},
    line::{Class, Line, Standard},
    lines::lines,
    records::{BooksState, OrderKey, OrderRecord, PaymentRecord, StoredPayee},
    report::{Gap, GapReason, Report, Verdict},
    spans::Spans,
    totals::{Side, Total, Totals},
    twins::LinkPayments,
    wants::{Asked, Coverage, DAY, Want},
};

#[cfg(test)]
mod tests;
