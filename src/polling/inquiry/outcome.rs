//! What a fault means for the row that was asked about, given how its last check went.

use crate::{
    gateway,
    model::{
        answer::Answer,
        kind::VaRoute,
        problem::ErrorCode,
        transaction::{Polling, Transaction},
    },
    singapay::Fault,
};

pub struct Asked<'a> {
    pub row: &'a Transaction,
    /// These two matter only for a kind with two routes.
    pub route: VaRoute,
    pub route_has_answered: bool,
}

/// A route that turned out to be missing is the cue for the other.
pub fn route(known: Option<VaRoute>, polling: &Polling) -> VaRoute {
    match polling.error_code() {
        Some(ErrorCode::NoRoute) => VaRoute::Transactions,
        Some(ErrorCode::NoOtherRoute) => VaRoute::VaTransactions,
        _ => VaRoute::choose(known, polling.attempts, polling.misses > 0),
    }
}

impl Asked<'_> {
    pub fn answer(&self, fault: &Fault) -> Answer {
        let (polling, two_routes) = (&self.row.polling, self.row.terms.kind.has_two_routes());
        let last = polling.error_code();
        let other_is_missing = matches!(last, Some(ErrorCode::NoRoute | ErrorCode::NoOtherRoute));
        let trusted = !two_routes || self.route_has_answered || other_is_missing;
        match fault {
            Fault::NotFound(_) => Answer::NotFound { conclusive: trusted || polling.misses > 0 },
            Fault::NoRoute(_) if two_routes => {
                let why = match self.route {
                    VaRoute::VaTransactions => ErrorCode::NoRoute.saying(fault),
                    VaRoute::Transactions => ErrorCode::NoOtherRoute.saying(fault),
                };
                let other_is_untried = !other_is_missing && polling.misses == 0;
                if other_is_untried { Answer::Deferred(why) } else { Answer::Failed(why) }
            }
            // A gateway in trouble rejects good requests too.
            Fault::Rejected(_) if trusted => match last {
                Some(ErrorCode::Rejected | ErrorCode::BadRequest) => {
                    Answer::Invalid(ErrorCode::BadRequest.saying(fault))
                }
                _ => Answer::Failed(ErrorCode::Rejected.saying(fault)),
            },
            _ => match gateway::failure(fault) {
                // Turned away twice, it is failing, and must back off and age like any other.
                Answer::Deferred(why)
                    if why.code == ErrorCode::Unauthorized && last == Some(why.code) =>
                {
                    Answer::Failed(why)
                }
                answer => answer,
            },
        }
    }
}
