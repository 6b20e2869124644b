//! What a run's comparisons come to, and what they leave uncovered.

use super::{
    asking::Miss,
    compare::Compared,
    explain::Suspect,
    lists::List,
    rules::{Class, Gap, GapReason, OrderState, Totals},
    sample::Sample,
    scope::Scope,
};
use crate::model::{channel::AccountChannel, kind::Kind};

#[derive(Default)]
pub struct Outcome {
    pub totals: Totals,
    pub suspects: Vec<Suspect>,
    pub gaps: Vec<Gap>,
    /// Their findings are left as they are.
    pub unread: Vec<AccountChannel>,
}

/// The lines of one channel that are neither findings nor known to be right.
#[derive(Default)]
pub struct Doubts {
    unchecked: Sample,
    in_flight: Sample,
    unknown_statuses: Sample,
    unknown_words: Sample,
}

impl Doubts {
    pub fn note(&mut self, Compared { line, is_checked }: &Compared, class: Class) {
        match &line.entry {
            _ if !is_checked => self.unchecked.add(line.reference()),
            Some(entry) if entry.status.is_none() => {
                let word = entry.word.as_ref().map_or("nothing", |word| word.as_str());
                self.unknown_statuses.add(&format!("{} is {word}", line.reference()));
            }
            _ if class == Class::InFlight => self.in_flight.add(line.reference()),
            _ => {}
        }
        if let Some(order) = &line.order
            && order.state == OrderState::Unknown
            && line.payment().is_none()
        {
            self.unknown_words.add(order.word.as_deref().unwrap_or("null"));
        }
    }

    pub fn gaps(self, miss: Option<Miss>) -> impl Iterator<Item = Gap> {
        let why = miss.map_or(String::new(), |miss| format!("{miss}; "));
        let gaps = [
            self.unchecked
                .gap(GapReason::NotAsked, &format!("{why}transactions that could not be checked")),
            self.unknown_statuses
                .gap(GapReason::UnknownStatus, "transactions in a status that is not known"),
            self.in_flight.gap(GapReason::InFlight, "transactions that are not final yet"),
            self.unknown_words.gap(
                GapReason::UnknownWords,
                "unpaid orders in words that are in neither also_success nor also_closed",
            ),
        ];
        gaps.into_iter().flatten()
    }
}

impl Outcome {
    pub fn note_list(&mut self, list: &List, kind: Kind) {
        let (channel, shown) = (&list.channel, AccountChannel { kind, ..list.channel.clone() });
        let gap = match &list.miss {
            Some(miss) if list.is_not_offered() => Gap::new(
                GapReason::ListNotOffered,
                format!("it has no such orders, and its list is refused: {miss}"),
            ),
            Some(miss) => {
                let kinds = [channel.kind].into_iter().chain(channel.kind.listed_with());
                self.unread.extend(kinds.map(|kind| AccountChannel { kind, ..channel.clone() }));
                Gap::new(GapReason::ListUnread, format!("its list could not be read: {miss}"))
            }
            None if list.skipped > 0 => Gap::new(
                GapReason::EntriesSkipped,
                format!("entries with no reference or no time: {}", list.skipped),
            ),
            None => return,
        };
        self.gaps.push(gap.on(&shown));
    }

    pub fn note_scope(&mut self, scope: &Scope) {
        for &kind in scope.kinds.iter().filter(|kind| !kind.is_listed()) {
            let detail =
                "checked one way only: Singapay has no list that would show one with no order";
            self.gaps.push(Gap { kind: Some(kind), ..Gap::new(GapReason::NoList, detail) });
        }
        if scope.kinds.is_empty() {
            let detail = "there are no orders of these days or the 90 before, so no list was \
                read; set audit.kinds";
            self.gaps.push(Gap::new(GapReason::NothingUsed, detail));
        }
    }
}
