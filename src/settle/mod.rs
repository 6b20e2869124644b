//! Turns what is known into changes to rows.
//!
//! Every answer is decided on and stored by `commit`, and by `change` if its row must be locked.
//! An inquiry's answer comes through `batches`. An invoice's comes from `matcher`, which takes the
//! numbers that have changed, and has `matching` weigh each: `their_orders`, `snapshot`, `outcome`.

mod answers;
mod batches;
pub mod change;
mod commit;
pub mod decide;
mod failures;
#[cfg(test)]
mod histories;
mod matcher;
mod matching;
mod outcome;
mod report;
mod snapshot;
pub mod sources;
mod their_orders;
mod turns;

pub use self::{
    batches::{AnswerToStore, Batches},
    commit::{Checked, Committer},
    failures::InvoiceFailures,
    matcher::Matcher,
    matching::Matching,
    outcome::Outcomes,
    their_orders::TheirOrders,
    turns::WriteTurns,
};
