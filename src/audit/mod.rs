//! The audit: brings our copies of Singapay's lists and of the merchant's orders up to date for some
//! days, and reports where they differ. It changes no status.

mod asking;
mod auditor;
mod compare;
mod copy;
mod daily;
mod explain;
mod inquiries;
mod lists;
mod outcome;
pub mod rules;
mod run;
mod running;
mod sample;
mod scope;
pub mod store;

pub use self::{
    auditor::{Auditor, Progress},
    daily::Daily,
};
