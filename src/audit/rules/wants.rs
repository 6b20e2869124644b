//! What must be asked of Singapay before a line can be believed.

use std::time::Duration;

use super::{
    days::Days,
    facts::{Listed, Order, OrderState},
    finding::FindingType::*,
    line::{Class, Line},
    spans::Spans,
};
use crate::model::{
    Time,
    margins::{LATE, WRONG_ZONE},
    money::Amount,
    span::{LIST_RETENTION, OVERLAP, Span},
};

pub const DAY: Duration = Duration::from_secs(24 * 3600);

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
    Earlier(Time),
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
    /// The amounts of paid entries that bear no reference. Only its own inquiry can tie an order to
    /// one.
    pub unnamed: Vec<Amount>,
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

    /// Takes in a span that the daemon has read, which it does as entries appear.
    pub fn add_followed(&mut self, span: Span) {
        let (span, days) = (Span { to: span.to - OVERLAP, ..span }, self.days.span());
        self.whole.add(span.until(Some(days.from)));
        self.whole.add(Span { from: span.from.max(days.to.min(self.now - DAY * 2)), ..span });
    }

    fn want(&self, line: &Line, asked: Asked) -> Option<Want> {
        match asked {
            Asked::Lately => None,
            _ if line.reference().is_empty() => None,
            _ if line.kind.is_invoice() => self.of_invoice(line).map(Want::Entries),
            _ => self.needs_inquiry(line, asked).then_some(Want::Inquiry),
        }
    }

    /// The wants of the lines on one reference. Whatever is read of a number reaches to every order
    /// on it that is marked paid and has no payment yet, for each would claim the same one in turn.
    pub fn wants(&self, lines: &[Line], asked: Asked) -> Vec<Option<Want>> {
        let days = self.days.span();
        let rivals = lines.iter().filter(|line| line.payment().is_none()).filter_map(Line::booked);
        let starts = rivals
            .filter(|order| order.end().is_none_or(|end| end + LATE >= days.from))
            .map(Order::start);
        let starts = Vec::from_iter(
            starts.filter(|at| *at <= days.to + WRONG_ZONE).map(|at| at.max(days.from - LATE)),
        );
        let reach = starts.iter().min().zip(starts.iter().max());
        let reach = reach.map(|(&from, &last)| Span { from, to: (last + DAY).min(self.now) });
        let wants = lines.iter().map(|line| match (self.want(line, asked)?, reach) {
            (Want::Entries(span), Some(reach))
                if line.class(self.now) == Class::Agrees
                    && span.from < span.to
                    && (line.kind.lists_by_number() || span.to >= reach.from) =>
            {
                Some(Want::Entries(span.hull(reach)))
            }
            (want, _) => Some(want),
        });
        wants.collect()
    }

    fn is_fresh(&self, entry: &Listed) -> bool {
        entry.listed_at.is_some_and(|at| self.fresh.contains(at))
    }

    fn needs_inquiry(&self, line: &Line, asked: Asked) -> bool {
        let (order, is_listed) = (line.order.as_ref(), line.kind.is_listed());
        let (state, concerns) = (order.map(|it| it.state), line.concerns(self.days));
        let may_be_unnamed = |amount: &Amount| {
            concerns || order.is_some_and(|it| it.amount.is_none_or(|own| own == *amount))
        };
        // As a list's stretch is read once more after its second day.
        let was_asked_early = match (asked, line.time()) {
            (Asked::Earlier(at), Some(time)) => at < time + DAY && time + DAY * 2 <= self.now,
            _ => false,
        };
        let is_due_again = self.rereads || was_asked_early;
        match (line.class(self.now), &line.entry) {
            (_, None) if self.unnamed.iter().any(may_be_unnamed) => true,
            _ if !concerns => false,
            // A list may lack an entry, and says `success` of a payout that has come back.
            (Class::Finding(NotPaidAtSingapay), _) => true,
            (Class::Finding(OrderNotPaid), _)
                if line.kind.is_payout() || state == Some(OrderState::Refunded) =>
            {
                true
            }
            (Class::Finding(OrderNotPaid | AmountDiffers), Some(entry)) => !self.is_fresh(entry),
            (_, Some(entry)) => {
                (entry.is_unfinished() || is_due_again && entry.listed_at.is_none())
                    && !self.is_fresh(entry)
            }
            (_, None) => {
                !is_listed
                    && (asked == Asked::Never || state == Some(OrderState::Open) || is_due_again)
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
            // A VA is cheap to ask about, so its absence from the list is not enough.
            Class::Finding(NotPaidAtSingapay | AmountDiffers) if line.kind.lists_by_number() => {
                Some(Span { from, to: self.now }.until(order.end().map(|at| at + LATE)))
            }
            Class::Finding(NotPaidAtSingapay | AmountDiffers) => self
                .whole
                .first_gap(Span { from, to: self.now }.until(order.end().map(|at| at + DAY))),
            // An order of another day may have had a payment of its own on that day.
            Class::Agrees if line.payment().is_some_and(|it| !it.owner.is(&order.key)) => {
                let its_own = match order.created_at? {
                    made_at if made_at < first_moment => {
                        // An old link's whole life would cost too many pages.
                        let to = if line.kind.lists_by_number() {
                            first_moment
                        } else {
                            first_moment.min(made_at + DAY)
                        };
                        let start = order.start().max(self.now - LIST_RETENTION);
                        return self
                            .whole
                            .first_gap(Span { from: start, to })
                            .map(|gap| Span { to, ..gap })
                            .or(self.whole.first_gap(Span { from, to: first_moment }));
                    }
                    made_at if self.days.holds(made_at) => return None,
                    made_at => {
                        Span { from, to: made_at + DAY }.until(order.end()).until(Some(self.now))
                    }
                };
                self.whole.first_gap(its_own)
            }
            _ => None,
        }
    }
}
