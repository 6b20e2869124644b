//! What people and monitors read.

use std::time::Duration;

use serde::Serialize;
use serde_json::value::RawValue;
use sqlx::{Connection, FromRow, PgConnection, Row, postgres::PgRow, types::Json};

use super::forecast::{self, Cohort, Forecast};
use crate::{
    config::Settings,
    db::types::{channel, count},
    gateway::{
        priority::{Class, FRESH_FOR},
        store::pauses,
    },
    model::{
        Time,
        status::{Review, Status},
        transaction::TransactionId,
    },
    observe::{Gauges, Group},
};

/// Statistics taken during a backlog would otherwise have the whole table read ever after.
const BY_INDEX: &str = "set local enable_seqscan = off";

#[derive(Serialize)]
pub struct Overview {
    pub groups: Vec<Group>,
    pub pauses: Vec<pauses::ActivePause>,
    pub writes_owed: i64,
    pub callbacks_waiting: i64,
    /// Pending rows of the merchant's that cannot be tracked.
    pub rows_skipped: i64,
    /// The audit's, but for those that have been accepted.
    pub findings_open: i64,
    /// Since the newest day was audited whole, or else since the daily run first tried.
    pub audit_age_seconds: Option<i64>,
}

impl Overview {
    pub fn gauges(&self) -> Gauges<'_> {
        Gauges {
            groups: &self.groups,
            pauses: self.pauses.iter().map(|active| active.pause.cause).collect(),
            writes_owed: self.writes_owed,
            callbacks_waiting: self.callbacks_waiting,
            findings_open: self.findings_open,
            audit_age_seconds: self.audit_age_seconds,
        }
    }

    pub fn total(&self, of: impl Fn(&Group) -> i64) -> i64 {
        self.groups.iter().map(of).sum()
    }

    pub fn pending(&self) -> i64 {
        self.total(|group| if group.status.is_final() { 0 } else { group.count })
    }

    pub fn longest(&self, of: impl Fn(&Group) -> Option<i64>) -> i64 {
        self.groups.iter().filter_map(of).max().unwrap_or(0).max(0)
    }
}

/// Costs as much as there are open rows, however long the history.
pub async fn overview(conn: &mut PgConnection) -> sqlx::Result<Overview> {
    let mut conn = conn.begin().await?;
    sqlx::query(BY_INDEX).execute(&mut *conn).await?;
    let mut groups: Vec<Group> = sqlx::query_as(sql!("overview")).fetch_all(&mut *conn).await?;
    groups.sort_by_key(|group| (group.kind, group.status));
    let (writes_owed, callbacks_waiting, rows_skipped, findings_open, audit_age_seconds) =
        sqlx::query_as(
            "select (select count(*) from reconciler.transactions where write_due_at is not null),
             (select count(*) from reconciler.deliveries),
             (select count(*) from reconciler.skipped),
             (select count(*) from reconciler.findings
              where closed_at is null and accepted_at is null),
             extract(epoch from now() - coalesce(
                 (select whole_at from reconciler.audit_days where whole_at is not null
                  order by day desc limit 1),
                 (select min(first_tried_at) from reconciler.audit_days)))::bigint",
        )
        .fetch_one(&mut *conn)
        .await?;
    let pauses = pauses::all(&mut conn).await?;
    conn.commit().await?;
    Ok(Overview {
        groups,
        pauses,
        writes_owed,
        callbacks_waiting,
        rows_skipped,
        findings_open,
        audit_age_seconds,
    })
}

/// The rows with one flag, by how long they have had it.
#[derive(FromRow, Serialize)]
pub struct Flagged {
    pub reason: Review,
    pub count: i64,
    pub under_a_day: i64,
    pub under_a_week: i64,
    pub older: i64,
    pub oldest_seconds: i64,
}

pub async fn flagged(conn: &mut PgConnection) -> sqlx::Result<Vec<Flagged>> {
    let mut conn = conn.begin().await?;
    sqlx::query(BY_INDEX).execute(&mut *conn).await?;
    let flagged = sqlx::query_as(sql!("flagged")).fetch_all(&mut *conn).await?;
    conn.commit().await.map(|()| flagged)
}

#[derive(FromRow, Serialize)]
pub struct PastEvent {
    pub id: i64,
    pub at: Time,
    pub from_status: Status,
    pub to_status: Status,
    pub review_reason: Option<Review>,
    pub actor: String,
    pub evidence: Json<Box<RawValue>>,
    pub callback_waiting: bool,
}

pub async fn history(conn: &mut PgConnection, id: TransactionId) -> sqlx::Result<Vec<PastEvent>> {
    sqlx::query_as(
        "select e.*,
             exists (select from reconciler.deliveries where event_id = e.id) as callback_waiting
         from reconciler.events e where transaction_id = $1 order by id",
    )
    .bind(id)
    .fetch_all(conn)
    .await
}

/// Costs as much as there are open rows, however long the history.
pub async fn forecast(
    conn: &mut PgConnection,
    settings: &Settings,
    pauses: &[pauses::ActivePause],
) -> sqlx::Result<Forecast> {
    let mut conn = conn.begin().await?;
    sqlx::query(BY_INDEX).execute(&mut *conn).await?;
    let default_account = &settings.default_account;
    let cohorts = named!(query, sql!("cohorts"), default_account, fresh_for = FRESH_FOR);
    let cohorts = cohorts.try_map(cohort).fetch_all(&mut *conn).await?;
    conn.commit().await?;
    let scopes = Vec::from_iter(pauses.iter().map(|active| &active.pause.scope));
    Ok(forecast::forecast(&cohorts, &scopes, |kind| &settings.policies[kind], &settings.rate_limit))
}

fn cohort(row: PgRow) -> sqlx::Result<Cohort> {
    Ok(Cohort {
        channel: channel(&row)?,
        pending: row.try_get("pending")?,
        flagged: row.try_get("flagged")?,
        class: if row.try_get("fresh")? { Class::Fresh } else { Class::Background },
        age: Duration::from_secs_f64(row.try_get("age_seconds")?),
        count: count(&row, "count")?,
        due: count(&row, "due")?,
        pages: row.try_get::<Option<i32>, _>("pages")?.map(i32::unsigned_abs),
    })
}
