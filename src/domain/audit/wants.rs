//! What must be asked of Singapay before a line can be believed.

use std::time::Duration;

use super::{
    days::Days,
    facts::{Listed, OrderState},
    finding::FindingType::*,
    line::{Class, Line},
    spans::Spans,
};
use crate::domain::{
    Time,
    invoice::LATE,
    lists::{OVERLAP, Span},
};

pub const DAY: Duration = Duration::from_secs(24 * 3600);
/// How long after its end an invoice's payment is looked for.
const AFTER_THE_END: Duration = DAY;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Want {
    Inquiry,
    /// The entries of the line's number in this span.
    Entries(Span),
}

/// Whether a reference has been asked about by itself.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Asked {
    #[default]
    Never,
    Earlier,
    /// By this run, or by the one that it resumes.
    Lately,
}

/// How much of one list is known.
pub struct Knowledge {
    pub days: Days,
    pub now: Time,
    pub whole: Spans,
    /// The part of that which was read lately.
    pub fresh: Spans,
    /// Some paid entries bear no reference, so only its own inquiry can tie an order to one.
    pub has_unnamed: bool,
    /// Nothing that was read earlier is believed.
    pub rereads: bool,
}

impl Knowledge {
    /// Takes in a reading of `span` that began at `read_at`.
    pub fn add(&mut self, span: Span, read_at: Time, is_fresh: bool) {
        if is_fresh {
            self.whole.add(span);
            self.fresh.add(span);
        } else if !self.rereads {
            // What was read in its first day is read once more after its second: by then a payout
            // that is going to come back has as a rule done so.
            let span = span.until(Some(read_at - OVERLAP));
            self.whole.add(span.until(Some(read_at - DAY)));
            self.whole.add(Span { from: span.from.max(self.now - DAY * 2), ..span });
        }
    }

    pub fn want(&self, line: &Line, asked: Asked) -> Option<Want> {
        match asked {
            Asked::Lately => None,
            _ if line.reference().is_empty() => None,
            _ if line.kind.is_invoice() => self.of_invoice(line).map(Want::Entries),
            _ => self.needs_inquiry(line, asked).then_some(Want::Inquiry),
        }
    }

    fn is_fresh(&self, entry: &Listed) -> bool {
        entry.listed_at.is_some_and(|at| self.fresh.contains(at))
    }

    fn needs_inquiry(&self, line: &Line, asked: Asked) -> bool {
        let (state, is_listed) = (line.order.as_ref().map(|it| it.state), line.kind.is_listed());
        match (line.class(self.now), &line.entry) {
            (_, None) if self.has_unnamed => true,
            _ if !line.concerns(self.days) => false,
            // A list says `success` of a payout that has come back, and may lack an entry.
            (Class::Finding(NotPaidAtSingapay), _) => true,
            (Class::Finding(OrderNotPaid), _) if state == Some(OrderState::Refunded) => true,
            (Class::Finding(OrderNotPaid | AmountDiffers), Some(entry)) => !self.is_fresh(entry),
            (_, Some(entry)) => {
                (entry.is_unfinished() || self.rereads && !is_listed) && !self.is_fresh(entry)
            }
            (_, None) => {
                !is_listed
                    && (asked == Asked::Never || state == Some(OrderState::Open) || self.rereads)
            }
        }
    }

    fn of_invoice(&self, line: &Line) -> Option<Span> {
        let class = line.class(self.now);
        let may_have_changed = |entry: &&Listed| {
            let is_open =
                matches!(class, Class::Finding(OrderNotPaid | PaidTwice | NotPaidAtSingapay));
            (entry.is_unfinished() || is_open && line.concerns(self.days)) && !self.is_fresh(entry)
        };
        if let Some(at) = line.entry.as_ref().filter(may_have_changed).and_then(|it| it.listed_at) {
            let is_near = line.concerns(self.days) || at >= self.days.span().to;
            return is_near.then_some(Span { from: at, to: at });
        }
        let order = line.order.as_ref().filter(|_| line.concerns(self.days))?;
        let first_moment = self.days.span().from;
        let from = order.start().max(first_moment - LATE);
        match class {
            Class::Finding(NotPaidAtSingapay | AmountDiffers) => {
                let span =
                    Span { from, to: self.now }.until(order.end().map(|at| at + AFTER_THE_END));
                // A VA is cheap to ask about, so its absence from the list is not enough.
                if line.kind.lists_by_number() { Some(span) } else { self.whole.first_gap(span) }
            }
            // An older order may have had a payment of its own before these days began.
            Class::Agrees if line.payment().is_some_and(|it| !it.owner.is(&order.key)) => self
                .whole
                .first_gap(Span { from, to: first_moment })
                .filter(|_| order.created_at < Some(first_moment)),
            _ => None,
        }
    }
}
