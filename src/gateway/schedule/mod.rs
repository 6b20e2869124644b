//! Who gets the next request, and when it may be sent.
//!
//! `waiting` puts the work that is due in classes, `priority` picks from it, and
//! `scheduler` claims that together with a slot of the fleet's budget. `pacer` holds each request
//! to its slot.

mod in_flight;
mod pacer;
pub mod pauses;
mod scheduler;
mod waiting;

pub use self::{
    in_flight::{InFlightLimit, InFlightPermit},
    pacer::{Pacer, RequestSlot},
    pauses::Pauses,
    scheduler::{Claimed, Next, Scheduler},
    waiting::{Waiting, Work},
};
