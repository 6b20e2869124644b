//! What must be asked of Singapay before a line can be believed.

use std::time::Duration;

use super::{
    days::Days,
    finding::FindingType::*,
    line::{Class, Line, Standard},
    records::{BooksState, OrderRecord, PaymentRecord},
    spans::Spans,
};
use crate::model::{
    Time,
    kind::Kind,
    margins::LATE,
    money::Amount,
    span::{LIST_RETENTION, OVERLAP, Span},
    status::Status,
};

pub const DAY: Duration = Duration::from_secs(24 * 3600);
/// What was read of a payout is believed for this long, until it is older than `look_back`.
const PAYOUTS_STAY_READ: Duration = Duration::from_secs(12 * 3600);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Want {
    Inquiry,
    /// The entries of the line's number in this span.
    Entries(Span),
    /// The line's entry, which was listed then, as it is now.
    Again(Time),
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
pub struct Coverage<'a> {
    pub kind: Kind,
    pub days: Days,
    pub standard: Standard<'a>,
    pub look_back: Duration,
    /// Nothing that was read earlier is believed.
    pub rereads: bool,
    pub whole: Spans,
    /// The part of that which was read lately.
    pub fresh: Spans,
    /// The amounts of paid entries that bear no reference. Only its own inquiry can tie an order to
    /// one.
    pub unnamed: Vec<Amount>,
}

impl Coverage<'_> {
    /// Takes in a reading of `span` that began at `read_at`, whoever made it.
    pub fn add(&mut self, span: Span, read_at: Time, is_fresh: bool) {
        if is_fresh {
            self.whole.add(span);
            self.fresh.add(span);
        } else if !self.rereads {
            self.whole
                .add(span.until(Some(read_at - OVERLAP)).until(self.payouts_known_until(read_at)));
        }
    }

    /// A payout may fail days after it was a success. Of those that were read at `read_at`, the ones
    /// made after this must be read again.
    fn payouts_known_until(&self, read_at: Time) -> Option<Time> {
        let is_stale = self.kind.is_payout() && read_at + PAYOUTS_STAY_READ <= self.standard.now;
        is_stale.then(|| read_at - self.look_back)
    }

    /// The wants of the lines on one reference. Whatever is read of a VA number reaches to every
    /// order on it that is marked paid and has no payment yet, for each would claim the same one in
    /// turn.
    pub fn wants(&self, lines: &[Line], asked: Asked) -> Vec<Option<Want>> {
        let short = lines.iter().filter(|line| line.payment().is_none()).filter_map(Line::booked);
        let reach = short.map(|order| self.listed_part(order, LATE)).reduce(Span::hull);
        let wants = lines.iter().map(|line| match (self.want(line, asked)?, reach) {
            (Want::Entries(span), Some(reach)) if self.kind.lists_by_number() => {
                Some(Want::Entries(span.hull(reach)))
            }
            (want, _) => Some(want),
        });
        wants.collect()
    }

    fn want(&self, line: &Line, asked: Asked) -> Option<Want> {
        let class = line.class(self.standard);
        // Only Singapay has the whole account number, and the settings may have changed.
        if class == Class::Finding(NoOrder) && line.may_be_to_own_account(self.standard) {
            return self.again(line).filter(|_| line.concerns(self.days));
        }
        match asked {
            Asked::Lately => None,
            _ if line.reference().is_empty() => None,
            _ if line.kind.is_invoice() => self.of_invoice(line, class, asked),
            _ => self.needs_inquiry(line, class, asked).then_some(Want::Inquiry),
        }
    }

    fn again(&self, line: &Line) -> Option<Want> {
        line.entry.as_ref().filter(|entry| !self.is_fresh(entry))?.listed_at.map(Want::Again)
    }

    fn is_fresh(&self, entry: &PaymentRecord) -> bool {
        entry.listed_at.is_some_and(|at| self.fresh.contains(at))
    }

    fn needs_inquiry(&self, line: &Line, class: Class, asked: Asked) -> bool {
        let (order, is_listed) = (line.order.as_ref(), line.kind.is_listed());
        let (state, concerns) = (order.map(|it| it.state), line.concerns(self.days));
        let may_be_unnamed = |amount: &Amount| {
            concerns || order.is_some_and(|it| it.amount.is_none_or(|own| own == *amount))
        };
        let told = order.and_then(|order| order.gateway_status);
        let was_told_unpaid =
            matches!(told, Some(Status::Refunded | Status::Failed | Status::Cancelled));
        let is_due_again = self.rereads
            || match (asked, line.time()) {
                (Asked::Earlier(at), Some(time)) if self.kind.is_payout() => {
                    self.payouts_known_until(at).is_some_and(|until| until < time)
                }
                // A card payment may have been refunded since its first day.
                (Asked::Earlier(at), Some(time)) => {
                    at < time + DAY && time + DAY * 2 <= self.standard.now
                }
                _ => false,
            };
        match (class, &line.entry) {
            (_, None) if self.unnamed.iter().any(may_be_unnamed) => true,
            _ if !concerns => false,
            _ if line.payment().is_some() && was_told_unpaid => true,
            // A list may lack an entry, and says `success` of a payout that has come back.
            (Class::Finding(NotPaidAtSingapay), _) => true,
            (Class::Finding(OrderNotPaid), _)
                if line.kind.is_payout() || state == Some(BooksState::Refunded) =>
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
                    && (asked == Asked::Never || state == Some(BooksState::Open) || is_due_again)
            }
        }
    }

    /// Its window and `more`, as far as a list can show that.
    pub fn listed_part(&self, order: &OrderRecord, more: Duration) -> Span {
        let (window, now) = (order.window_and(more), self.standard.now);
        let from = window.from.clamp(now - LIST_RETENTION, now);
        Span { from, to: window.to.clamp(from, now) }
    }

    fn of_invoice(&self, line: &Line, class: Class, asked: Asked) -> Option<Want> {
        let (days, concerns) = (self.days.span(), line.concerns(self.days));
        let is_open = matches!(class, Class::Finding(OrderNotPaid | PaidTwice | NotPaidAtSingapay));
        let may_have_changed = line.entry.as_ref().is_some_and(|entry| match concerns {
            true => is_open || entry.is_unfinished(),
            false => entry.is_unfinished() && entry.listed_at >= Some(days.to),
        });
        if let Some(want) = self.again(line).filter(|_| may_have_changed) {
            return Some(want);
        }
        let order = line.order.as_ref().filter(|_| concerns)?;
        let by_number = self.kind.lists_by_number();
        let span = match class {
            // A VA is cheap to ask about, so its absence from the list is not enough.
            Class::Finding(NotPaidAtSingapay | AmountDiffers) if by_number => {
                Some(Span { to: self.standard.now, ..self.listed_part(order, LATE) })
            }
            Class::Finding(NotPaidAtSingapay | AmountDiffers) => {
                let all = self.listed_part(order, DAY);
                let since_the_days = Span { from: all.from.max(days.from), ..all };
                self.whole.first_gap(since_the_days).or(self.whole.first_gap(all))
            }
            // An order of another day may have had a payment of its own on that day.
            Class::Agrees | Class::Finding(OrderNotPaid)
                if asked == Asked::Never || self.rereads =>
            {
                let payment = line.payment().filter(|payment| !payment.owner.is(&order.key))?;
                let made_at = order.created_at.filter(|at| !self.days.holds(*at))?;
                let its_own = self
                    .listed_part(order, Duration::ZERO)
                    .until(payment.at().filter(|at| made_at < *at));
                let (first_day, last_week) = (
                    its_own.until(Some(made_at + DAY)),
                    Span { from: its_own.from.max(days.from - LATE), ..its_own },
                );
                match by_number {
                    true => self.whole.first_gap(its_own).map(|gap| Span { to: its_own.to, ..gap }),
                    // An old link's whole life would cost too many pages.
                    false => self.whole.first_gap(first_day).or(self.whole.first_gap(last_week)),
                }
            }
            _ => None,
        };
        span.map(Want::Entries)
    }
}
