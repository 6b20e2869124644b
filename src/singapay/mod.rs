//! The wire: how to ask Singapay, how to read what comes back, and how its webhooks are written.
//! Only token, inquiry and list routes exist here.

mod client;
mod details;
mod envelope;
mod json;
mod page;
mod record;
mod reply;
mod request;
mod route_search;
mod sample;
mod token;
pub mod webhook;

pub use self::client::{Client, http_client_builder, transport_error, wait_asked_for};
pub use self::envelope::{Fault, read_trial};
pub use self::page::{Page, read_page};
pub use self::record::{read_answer, read_plain_answer};
pub use self::reply::Reply;
pub use self::request::Request;
pub use self::route_search::{AfterFault, RouteSearch};
pub use self::sample::look_up;
pub use self::token::{Token, read_token};

#[cfg(test)]
mod mutation;
#[cfg(test)]
mod tests;
