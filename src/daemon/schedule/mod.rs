//! Who gets the next request, and when it may be sent.

mod in_flight;
mod pacer;
pub mod pauses;

pub use self::{
    in_flight::{InFlightLimit, InFlightPermit},
    pacer::{LEAD, Pacer, RequestSlot, SEND_WINDOW},
    pauses::Pauses,
};
