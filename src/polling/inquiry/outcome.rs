//! What a fault means for the row that was asked about, given how its last check went.

use crate::{
    gateway,
    model::{answer::Answer, problem::ErrorCode},
    singapay::{Fault, RouteSearch},
};

/// `last` is the error of the row's last check.
pub fn answer(fault: &Fault, search: RouteSearch, last: Option<ErrorCode>) -> Answer {
    search.answer(fault).unwrap_or_else(|| match fault {
        // A gateway in trouble rejects good requests too.
        Fault::Rejected(_) if search.is_trusted() => match last {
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
    })
}
