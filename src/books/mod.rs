//! Our copy of Singapay's lists and of the orders on each number, and what has been read.
//!
//! A list has two readers, which never wait for each other. One follows its head, for new entries
//! and old ones just processed. The other catches up on the past, as far as some number needs it.

pub mod catch_up;
pub mod changed_numbers;
pub mod lists;
pub mod merchant_orders;
pub mod numbers;
pub mod orders;
pub mod payments;
#[cfg(test)]
mod tests;
