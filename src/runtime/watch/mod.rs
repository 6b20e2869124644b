//! Watches over the other jobs: whether Postgres can be used, whether its clock can be trusted, and
//! whether work is getting done.

pub mod backlogs;
mod clock;
mod outages;
mod release;
mod stalls;
pub mod steps;

pub use self::{
    clock::Clock,
    outages::{OutageLog, Outages},
    release::until_outdated,
    stalls::{Patience, Stalls},
};
