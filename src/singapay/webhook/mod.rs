//! Singapay's webhooks, written and signed as it does.

mod body;
mod signature;

pub use self::{body::body, signature::sign};
