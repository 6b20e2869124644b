//! Shares out a number's payments among its orders.
//!
//! An order gets a payment only if every fullest way of sharing pays it, and only once the list has
//! been read over the windows of all the orders that are concerned.

mod choice;
mod in_window;
mod late;
mod read;
mod refunds;
mod sharing;
mod unplaceable;

use std::collections::BTreeSet;

pub use self::sharing::Shares;
use self::sharing::Sharing;
use super::facts::{Facts, OrderState};

/// `facts.payments` must be in time order, and `facts.orders` in order of creation.
pub fn share_out(facts: &Facts) -> Shares {
    let mut shares = Shares::default();
    // An order that gets its payment drops out of any dispute, which may end it.
    loop {
        let Shares { given, .. } = shares;
        let taken: BTreeSet<_> = given.values().map(|(payment, _)| *payment).collect();
        let pool = (0..facts.payments.len())
            .filter(|index| facts.payments[*index].was_paid() && !taken.contains(index))
            .collect();
        let mut pass = Sharing {
            facts,
            shares: Shares { given, ..Shares::default() },
            pool,
            in_play: BTreeSet::new(),
        };
        pass.run();
        shares = pass.shares;
        if shares.given.len() == taken.len() || shares.is_settled() {
            return shares;
        }
    }
}

impl Sharing<'_> {
    fn run(&mut self) {
        use OrderState::*;
        self.hold_back_the_unplaceable();
        self.give_refunds();

        let marked = self.claims(|order| order.is_marked_paid().then(|| order.window()));
        let open = self.claims(|order| match order.state {
            Open | Undiscovered => Some(order.window()),
            // What was paid after we saw it take its word, it can have only as a closed order.
            Unknown => Some(order.window().until(order.left_at)),
            _ => None,
        });
        self.share(marked, open);

        let mut closed =
            self.claims(|order| matches!(order.state, Closed | Unknown).then(|| order.window()));
        closed.retain(|claim| !self.in_play.contains(&claim.order));
        self.share(Vec::new(), closed);
        self.give_late_payments();
        self.give_what_a_person_accepted();
        self.shares.ownerless = std::mem::take(&mut self.pool);
    }
}
