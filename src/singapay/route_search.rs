//! The fallback between Singapay's two routes for a VA transaction. An unknown route and an unknown
//! transaction look the same, so "not found" counts only from a route that is known to work.

use super::envelope::Fault;
use crate::model::{
    answer::Answer,
    kind::{Kind, VaRoute},
    problem::ErrorCode,
    transaction::Polling,
};

/// How the questions about one transaction have gone so far.
#[derive(Clone, Copy)]
pub struct RouteSearch {
    has_two_routes: bool,
    /// The route that has answered before.
    known: Option<VaRoute>,
    attempts: u32,
    misses: u32,
    last: Option<ErrorCode>,
}

impl RouteSearch {
    pub fn new(kind: Kind, known: Option<VaRoute>, polling: &Polling) -> Self {
        let (&Polling { attempts, misses, .. }, last) = (polling, polling.error_code());
        Self { has_two_routes: kind.has_two_routes(), known, attempts, misses, last }
    }

    /// Even a route that has answered is doubted in time.
    pub fn route(self) -> VaRoute {
        let period = if self.known.is_some() { 3 } else { 2 };
        let is_in_doubt = self.misses > 0 || self.known.is_none();
        let takes_other = is_in_doubt && self.attempts % period == period - 1;
        match (self.last, self.known.unwrap_or_default()) {
            (Some(ErrorCode::NoRoute), _) => VaRoute::Transactions,
            (Some(ErrorCode::NoOtherRoute), _) => VaRoute::VaTransactions,
            (_, route) if !takes_other => route,
            (_, VaRoute::VaTransactions) => VaRoute::Transactions,
            (_, VaRoute::Transactions) => VaRoute::VaTransactions,
        }
    }

    /// The route to remember, now that it has answered.
    pub fn proven(self) -> Option<VaRoute> {
        self.has_two_routes.then(|| self.route())
    }

    /// Whether what the present route says can be believed.
    pub fn is_trusted(self) -> bool {
        !self.has_two_routes || self.known == Some(self.route()) || self.other_is_missing()
    }

    /// What `fault` means, if it may be about the route.
    pub fn answer(self, fault: &Fault) -> Option<Answer> {
        match fault {
            Fault::NotFound(_) => {
                Some(Answer::NotFound { conclusive: self.is_trusted() || self.misses > 0 })
            }
            Fault::NoRoute(_) if self.has_two_routes => {
                let why = match self.route() {
                    VaRoute::VaTransactions => ErrorCode::NoRoute.saying(fault),
                    VaRoute::Transactions => ErrorCode::NoOtherRoute.saying(fault),
                };
                let other_is_untried = !self.other_is_missing() && self.misses == 0;
                Some(if other_is_untried { Answer::Deferred(why) } else { Answer::Failed(why) })
            }
            _ => None,
        }
    }

    /// For a caller that asks again at once, and keeps no row.
    pub fn after(self, fault: &Fault) -> AfterFault {
        let attempts = self.attempts + 1;
        match self.answer(fault) {
            Some(Answer::NotFound { conclusive: true }) => AfterFault::NotFound,
            Some(Answer::NotFound { .. }) => {
                AfterFault::TryOther(Self { attempts, misses: 1, ..self })
            }
            Some(Answer::Deferred(why)) => {
                AfterFault::TryOther(Self { attempts, last: Some(why.code), ..self })
            }
            // The only route that exists did not find it.
            Some(_) if self.misses > 0 => AfterFault::NotFound,
            _ => AfterFault::Failed,
        }
    }

    fn other_is_missing(self) -> bool {
        matches!(self.last, Some(ErrorCode::NoRoute | ErrorCode::NoOtherRoute))
    }
}

pub enum AfterFault {
    TryOther(RouteSearch),
    NotFound,
    Failed,
}
