//! The one way in which the daemon POSTs to the merchant's systems: the resent webhook and the
//! callback.

pub mod callback;
mod endpoint;
pub mod handler;
pub mod holds;
mod reply;
mod route;
pub mod webhooks;

pub use self::{
    endpoint::{Delivered, Endpoint, Post},
    route::{HeaderCase, Route},
};
