//! The one way in which the daemon POSTs to the merchant's systems: the resent webhook and the
//! callback.

mod endpoint;
mod reply;
mod route;

pub use self::{
    endpoint::{Delivered, Endpoint, Post},
    route::{HeaderCase, Route},
};
