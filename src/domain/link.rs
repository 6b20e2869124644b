//! How one of our rows follows the merchant's row that it came from.

use strum::{EnumString, IntoStaticStr};

use super::{
    Time,
    answer::Report,
    status::{Review, Status},
    text::Text,
    transaction::{Terms, Transaction},
};

#[derive(Clone, Debug, PartialEq)]
pub struct Link {
    pub source: String,
    pub key: String,
    pub state: LinkState,
    /// The status word that we wrote.
    pub word: Option<String>,
    pub print: Option<Print>,
    /// Set while a write-back is owed.
    pub write_due_at: Option<Time>,
    pub write_attempts: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, EnumString, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum LinkState {
    /// Their row is pending.
    Open,
    /// We wrote their row's status.
    Written,
    /// Another hand moved their row on, or deleted it.
    Left,
    /// Their row has gone on to a new transaction, which has its own row with us.
    Detached,
}

/// A hash of everything that we read from their row, to notice a change cheaply.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Print(pub String);

/// The merchant's row, as just read.
#[derive(Clone, Debug, PartialEq)]
pub struct TheirRow {
    pub standing: Standing,
    pub word: Option<String>,
    pub print: Option<Print>,
    pub terms: Result<Terms, Text>,
    pub created_at: Option<Time>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, EnumString)]
#[strum(serialize_all = "snake_case")]
pub enum Standing {
    Pending,
    Success,
    Other,
}

impl TheirRow {
    pub fn gone() -> Self {
        Self {
            standing: Standing::Other,
            word: None,
            print: None,
            terms: Err(Text::new("the row is gone")),
            created_at: None,
        }
    }
}

/// Brings `proposed`, which is `before` with a change applied, into line with their row. If the
/// result still has `write_due_at` and `may_write`, their row is ours to write.
pub fn follow(
    before: &Transaction,
    proposed: Transaction,
    theirs: &TheirRow,
    now: Time,
) -> Transaction {
    let Some(link) = &before.link else { return proposed };
    let pending = theirs.standing == Standing::Pending;
    let terms = theirs.terms.as_ref().ok();
    let edited = terms.is_some_and(|terms| !terms.same_deal(&before.terms));
    // An earlier attempt that ended, or that the merchant gave up on, keeps its own row: it may
    // yet turn out to have moved money.
    let retried = pending
        && terms.is_some_and(|terms| !terms.same_subject(&before.terms))
        && (link.state != LinkState::Open || before.status.is_final());

    let mut row = proposed;
    let (state, disagrees) = match link.state {
        _ if retried => {
            (LinkState::Detached, row.status.moved_money() && link.state != LinkState::Written)
        }
        LinkState::Detached => (LinkState::Detached, row.status.moved_money()),
        // Put back to pending after we wrote it. Writing again would run `then` twice.
        _ if pending && link.word.is_some() => (LinkState::Written, true),
        LinkState::Written if theirs.word == link.word => {
            (LinkState::Written, row.owes_write() && (edited || terms.is_none()))
        }
        LinkState::Open | LinkState::Left if pending => {
            // Whatever was proposed rests on values that no longer hold.
            let adopted =
                link.state == LinkState::Left && before.status.is_final() && !before.is_confirmed();
            let repaired = before.review == Some(Review::Invalid) && theirs.print != link.print;
            if edited || terms.is_none() || adopted || repaired {
                row = reopened(before, &theirs.terms, now);
            }
            (LinkState::Open, false)
        }
        _ => {
            if edited && !before.status.is_final() {
                row = reopened(before, &theirs.terms, now);
            }
            (LinkState::Left, left_by_another_hand(&mut row, theirs.standing, now))
        }
    };

    if let Some(terms) =
        terms.filter(|terms| state == LinkState::Open && terms.expires_at != row.terms.expires_at)
    {
        if terms.kind.is_invoice() && matches!(row.status, Status::Pending | Status::Expired) {
            row = reopened(before, &theirs.terms, now);
        }
        row.terms.expires_at = terms.expires_at;
    }

    let owed = !disagrees
        && match state {
            LinkState::Open => row.status.is_final(),
            LinkState::Written => row.owes_write(),
            LinkState::Left | LinkState::Detached => false,
        };
    if disagrees {
        row.review = Some(Review::Conflict);
        row.check_at(None);
    } else {
        // Only a conflict with their row ends here, never one between us and Singapay.
        let at_peace = row.is_confirmed();
        row.clear_review_if(|review| {
            review == Review::Conflict && at_peace || review.is_about_write_back() && !owed
        });
    }
    if let Some(link) = &mut row.link {
        link.state = state;
        link.print = theirs.print.clone();
        link.write_due_at = owed.then(|| link.write_due_at.unwrap_or(now));
    }
    row
}

/// Returns whether their word and ours disagree about the money.
fn left_by_another_hand(row: &mut Transaction, standing: Standing, now: Time) -> bool {
    match (standing, row.status) {
        (Standing::Success, Status::Pending | Status::Expired) => {
            row.set_status(Status::Success, now);
            row.clear_review_if(|review| {
                !matches!(review, Review::AmountMismatch | Review::ReferenceMismatch)
            });
            row.check_at(None);
            false
        }
        (Standing::Success, status) => !status.moved_money(),
        (_, status) => status.moved_money() && row.is_confirmed(),
    }
}

/// Starts over with their row's terms, or waits until their row can be read again.
pub fn reopened(before: &Transaction, terms: &Result<Terms, Text>, now: Time) -> Transaction {
    let mut row = before.clone();
    row.set_status(Status::Pending, now);
    row.verdict = None;
    row.report = Report::default();
    row.polling.misses = 0;
    row.polling.last_error = terms.as_ref().err().cloned();
    row.review = terms.is_err().then_some(Review::Invalid);
    row.check_at(terms.is_ok().then_some(now));
    if let Ok(terms) = terms {
        row.terms = terms.clone();
    }
    row
}

impl Transaction {
    pub fn owes_write(&self) -> bool {
        self.link.as_ref().is_some_and(|link| link.write_due_at.is_some())
    }

    /// A status in doubt is not copied to their table until a person has looked.
    pub fn may_write(&self) -> bool {
        self.owes_write() && self.review.is_none_or(Review::is_about_write_back)
    }
}

#[cfg(test)]
mod tests;
