//! Which entries of one reference go with which of its orders. Both are named by their indexes.

use std::collections::BTreeMap;

#[derive(Default)]
pub(super) struct Links {
    /// For each order: its entries, the one that counts first.
    pub entries_of: Vec<Vec<usize>>,
    pub is_taken: Vec<bool>,
    /// By entry: the other orders that it may be for.
    pub rivals_of_entry: BTreeMap<usize, Vec<usize>>,
    /// By order with no payment: the other orders that may be the one without.
    pub rivals_of_order: BTreeMap<usize, Vec<usize>>,
}

impl Links {
    pub fn link(&mut self, order: usize, entry: usize) {
        self.entries_of[order].push(entry);
        self.is_taken[entry] = true;
    }

    pub fn is_free(&self, order: usize) -> bool {
        self.entries_of[order].is_empty()
    }
}
