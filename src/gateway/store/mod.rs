//! The SQL on the fleet's budget, its leases and its pauses.

pub mod claims;
pub mod pauses;
pub mod waiting;
