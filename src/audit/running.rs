//! What every step of one run shares.

use std::{cell::Cell, time::Duration};

use sqlx::PgConnection;

use super::{
    asking::Asker,
    auditor::Auditor,
    rules::{Class, Coverage, DAY, Days, Line, Spans, Standard},
    store::runs::Run,
};
use crate::{
    books::{lists, payments},
    model::{
        Time,
        channel::AccountChannel,
        entry::Entry,
        kind::{Kind, VaRoute},
        span::Span,
    },
};

pub struct Running<'a> {
    pub auditor: &'a Auditor,
    pub turn: Run,
    pub days: Days,
    /// Nothing that an earlier run has read is believed.
    pub rereads: bool,
    pub asker: Asker<'a>,
    pub va_route: Cell<Option<VaRoute>>,
}

impl<'a> Running<'a> {
    pub const MARGIN: Duration = Duration::from_secs(3600);
    /// How far from the days other orders and payments on an invoice's number are sought.
    pub const NEAR: Duration = DAY.saturating_mul(35);

    /// As much of the days as had passed when the run began.
    pub fn so_far(&self) -> Span {
        self.days.span().until(Some(self.turn.began_at))
    }

    /// The days, and a little after them for the orders of their last minutes.
    pub fn with_margin(&self) -> Span {
        let span = self.days.span();
        Span { to: span.to + Self::MARGIN, ..span }.until(Some(self.turn.began_at))
    }

    pub fn near(&self) -> Span {
        Span { from: self.days.span().from - Self::NEAR, to: self.turn.began_at + DAY }
    }

    pub fn standard(&self, kind: Kind) -> Standard<'a> {
        Standard {
            now: self.turn.began_at,
            review_after: self.auditor.policies[kind].review_after,
            own_accounts: &self.auditor.settings.own_bank_accounts,
        }
    }

    pub fn class(&self, line: &Line) -> Class {
        line.class(self.standard(line.kind))
    }

    pub fn knowing_nothing(&self, kind: Kind) -> Coverage<'a> {
        Coverage {
            kind,
            days: self.days,
            standard: self.standard(kind),
            look_back: Duration::from_secs(DAY.as_secs() * self.auditor.settings.look_back_days),
            rereads: self.rereads,
            whole: Spans::default(),
            fresh: Spans::default(),
            unnamed: Vec::new(),
        }
    }

    /// Call it in a transaction. The daemon matches an invoice's entries as it does its own.
    pub async fn store(
        &self,
        conn: &mut PgConnection,
        channel: &AccountChannel,
        entries: &[Entry],
        asked_at: Time,
    ) -> sqlx::Result<()> {
        if channel.kind.is_invoice() {
            lists::lock(conn, channel, None).await?;
        }
        let own = &self.auditor.settings.own_bank_accounts;
        payments::store(conn, channel, entries, asked_at, None, own).await.map(drop)
    }

    pub fn tell(&self, doing: impl AsRef<str>) {
        let (days, count) = (self.days, self.asker.count.get());
        self.auditor.progress.set(format!("{days}: {count} requests; {}", doing.as_ref()));
    }
}
