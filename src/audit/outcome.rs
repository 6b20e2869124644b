//! What a run's comparisons come to, and what they leave uncovered.

use strum::VariantArray;

use super::{
    asking::Miss,
    lists::List,
    rules::{BooksState, Class, Gap, GapReason, Line, Totals},
    sample::Sample,
    scope::Scope,
    store::due::StillDue,
};
use crate::model::{
    Time, channel::AccountChannel, kind::Kind, status::Status, transaction::AccountId,
};

/// A line that would be a finding.
pub struct Suspect {
    pub account: AccountId,
    pub line: Line,
    /// Nothing more had to be asked about it.
    pub is_checked: bool,
}

#[derive(Default)]
pub struct Outcome {
    pub totals: Totals,
    pub suspects: Vec<Suspect>,
    pub gaps: Vec<Gap>,
    /// Their findings are left as they are.
    pub unread: Vec<AccountChannel>,
    pub still_due: Vec<StillDue>,
    /// The names of orders of other days that these days' payments are for.
    pub paid_later: Vec<String>,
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
    pub fn note(&mut self, line: &Line, class: Class, is_checked: bool) {
        match &line.entry {
            _ if !is_checked => self.unchecked.add(line.reference()),
            Some(entry) if entry.status.is_none() => {
                let word = entry.singapay_status.as_ref().map_or("nothing", |word| word.as_str());
                self.unknown_statuses.add(&format!("{} is {word}", line.reference()));
            }
            _ if class == Class::InFlight => self.in_flight.add(line.reference()),
            _ => {}
        }
        if let Some(order) = &line.order
            && order.state == BooksState::Unknown
            && line.payment().is_none()
            && let Some(status) = &order.merchant_status
        {
            self.unknown_words.add(status);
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
                "unpaid orders in statuses that are in neither also_success nor also_closed",
            ),
        ];
        gaps.into_iter().flatten()
    }
}

impl Outcome {
    /// A payout that is marked done, or was sent again, is followed until Singapay ends it.
    pub fn note_if_still_due(
        &mut self,
        line: &Line,
        class: Class,
        account: &AccountId,
        is_checked: bool,
        now: Time,
    ) {
        let is_pending = line.entry.as_ref().is_some_and(|it| it.status == Some(Status::Pending));
        let is_superseded =
            line.order.as_ref().is_some_and(|it| it.state == BooksState::Superseded);
        let is_followed =
            line.kind.is_payout() && is_pending && (line.booked().is_some() || is_superseded);
        let is_too_soon = class == Class::InFlight && line.is_recent(now);
        if is_followed || line.is_due() && (is_too_soon || !is_checked) {
            self.still_due.extend(StillDue::new(line, account, is_checked));
        }
    }

    pub fn note_list(&mut self, list: &List, kind: Kind) {
        let (channel, shown) = (&list.channel, AccountChannel { kind, ..list.channel.clone() });
        if list.miss.is_some() {
            let kinds = [channel.kind].into_iter().chain(channel.kind.listed_with());
            self.unread.extend(kinds.map(|kind| AccountChannel { kind, ..channel.clone() }));
        }
        let gap = match &list.miss {
            Some(miss) if list.is_not_offered() => Gap::new(
                GapReason::ListNotOffered,
                format!("it has no such orders, and its list is refused: {miss}"),
            ),
            Some(miss) => {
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
        let with_lists = Kind::VARIANTS.iter().filter(|it| it.list_kind() == Some(**it));
        for &kind in with_lists.filter(|it| !scope.lists().contains(it)) {
            let detail = "no order of the last 90 days is of this kind, so its list was not read; \
                set audit.kinds to have it read";
            self.gaps.push(Gap { kind: Some(kind), ..Gap::new(GapReason::ListLeftOut, detail) });
        }
        if scope.kinds.is_empty() {
            let detail = "there are no orders of these days or the 90 before; set audit.kinds";
            self.gaps.push(Gap::new(GapReason::NothingUsed, detail));
        }
    }
}
