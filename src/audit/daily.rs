//! Has the fleet audit each day once, and look again at the days before it.

use std::time::Duration;

use chrono::{NaiveDate, NaiveTime, TimeDelta};
use sqlx::PgConnection;
use tracing::{info, warn};

use super::{
    auditor::Auditor,
    rules::{Days, Finding, Report, Verdict, day_of},
    store::{days, findings, runs::Run},
};
use crate::{
    db::{self, clock},
    job::signals::rest,
    model::JAKARTA,
    observe::repeats::log_once,
};

const EVERY: Duration = Duration::from_secs(10);

pub struct Daily {
    /// In Jakarta.
    pub at: NaiveTime,
    pub auditor: Auditor,
}

enum Due {
    Day(NaiveDate),
    /// `of` is the newest day that is owed or done.
    Revisit {
        of: NaiveDate,
        days: Vec<NaiveDate>,
    },
}

impl Daily {
    pub async fn run(self) {
        let stop = &self.auditor.stop;
        loop {
            let span = match self.step().await {
                Ok(true) => Duration::ZERO,
                Ok(false) => EVERY,
                Err(error) => {
                    if db::outage_in(&error).is_none() && !stop.is_cancelled() {
                        log_once!(error, "audit_failed", db::explain(&error));
                    }
                    EVERY
                }
            };
            if !rest(stop, span).await {
                return;
            }
        }
    }

    /// Returns whether it did anything.
    async fn step(&self) -> anyhow::Result<bool> {
        let db = &self.auditor.db;
        if db.run(async |conn| self.due(conn).await).await?.is_none() {
            return Ok(false);
        }
        let done = self.auditor.in_turn(async |turn| {
            // Another replica may just have done it.
            match db.run(async |conn| self.due(conn).await).await? {
                Some(Due::Day(day)) => self.audit(turn, day).await,
                Some(Due::Revisit { of, days }) => self.revisit(turn, of, days).await,
                None => Ok(()),
            }
        });
        Ok(done.await?.is_some())
    }

    async fn due(&self, conn: &mut PgConnection) -> sqlx::Result<Option<Due>> {
        let now = clock::now(conn).await?;
        let is_time = now.with_timezone(&JAKARTA).time() >= self.at;
        let newest = day_of(now) - TimeDelta::days(if is_time { 1 } else { 2 });
        if let Some(day) = days::owed(conn, newest, is_time).await? {
            return Ok(Some(Due::Day(day)));
        }
        let days = days::to_revisit(conn, newest, self.auditor.settings.look_back_days).await?;
        Ok((!days.is_empty()).then_some(Due::Revisit { of: newest, days }))
    }

    async fn audit(&self, turn: Run, day: NaiveDate) -> anyhow::Result<()> {
        let report = self.auditor.audit(turn, Days::only(day), false).await;
        let is_done = report.as_ref().is_ok_and(|report| report.verdict != Verdict::Incomplete);
        self.log_findings().await?;
        self.auditor.db.run(async |conn| days::note_try(conn, day, is_done).await).await?;
        log_finished(&report?);
        Ok(())
    }

    async fn revisit(&self, turn: Run, of: NaiveDate, days: Vec<NaiveDate>) -> anyhow::Result<()> {
        let mut result = Ok(());
        for days in Days::runs(days) {
            let report = self.auditor.audit(turn, days, false).await;
            report.iter().filter(|it| it.verdict == Verdict::Incomplete).for_each(log_finished);
            result = result.and(report.map(drop));
        }
        self.log_findings().await?;
        self.auditor.db.run(async |conn| days::note_revisit(conn, of).await).await?;
        Ok(result?)
    }

    async fn log_findings(&self) -> sqlx::Result<()> {
        loop {
            let new = self.auditor.db.run(findings::take_unlogged).await?;
            if new.is_empty() {
                return Ok(());
            }
            new.iter().for_each(log_finding);
        }
    }
}

fn log_finding(finding: &Finding) {
    warn!(
        event = "audit_finding",
        id = finding.id,
        "type" = <&str>::from(finding.r#type),
        kind = <&str>::from(finding.kind),
        reference = finding.reference,
        day = %finding.day,
        source = finding.order.source,
        key = finding.order.source_key,
        singapay_id = finding.singapay_id.as_ref().map(|id| id.as_str()),
        difference = %finding.difference,
        certain = finding.certain,
        fix = finding.advice,
    );
}

fn log_finished(report: &Report) {
    let (day, verdict, findings, requests) =
        (report.from, report.verdict, report.findings.len(), report.requests);
    match report.not_covered.iter().find(|gap| gap.makes_incomplete) {
        Some(gap) => {
            warn!(event = "audit_finished", %day, %verdict, findings, requests, error = %gap)
        }
        None => info!(event = "audit_finished", %day, %verdict, findings, requests),
    }
}
