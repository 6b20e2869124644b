//! The audit's tables.

pub mod days;
pub mod due;
pub mod entries;
pub mod findings;
pub mod orders;
pub mod parents;
pub mod readings;
pub mod runs;
