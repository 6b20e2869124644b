//! The merchant's tables: finding their rows, following them, and writing back what is owed.

pub mod discovery;
pub mod numbers;
pub mod write_back;
