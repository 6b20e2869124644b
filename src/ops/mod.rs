//! What a person can ask or decide, with typed results.

pub mod bulk;
pub mod forecast;
pub mod listing;
pub mod lookup;
pub mod reports;
