//! The fleet's pauses. Call `begin` and `lift` inside a transaction.

use std::time::Duration;

use serde::Serialize;
use sqlx::{FromRow, PgConnection, Row, postgres::PgRow};

use super::waiting;
use crate::{
    db::types::{accounts, interval},
    model::{
        Time,
        channel::AccountChannel,
        pause::{Accounts, Cause, LONGEST_PAUSE, Pause, Scope},
        schedule::{MIN_POLL_INTERVAL, backoff},
        transaction::AccountId,
    },
};

#[derive(Clone, Copy, PartialEq, Eq, sqlx::Type)]
#[sqlx(transparent)]
pub struct PauseId(i64);

#[derive(Serialize)]
pub struct ActivePause {
    #[serde(flatten)]
    pub pause: Pause,
    pub since: Time,
    pub probe_at: Time,
    #[serde(skip)]
    pub id: PauseId,
    #[serde(skip)]
    pub probed_at: Option<Time>,
    #[serde(skip)]
    probes: i32,
    #[serde(skip)]
    renewed_at: Time,
}

impl FromRow<'_, PgRow> for ActivePause {
    fn from_row(row: &PgRow) -> sqlx::Result<Self> {
        let listed = row.try_get("accounts")?;
        let accounts =
            if row.try_get("all_but")? { Accounts::AllBut(listed) } else { Accounts::Only(listed) };
        let scope = Scope { kind: row.try_get("kind")?, accounts };
        Ok(Self {
            pause: Pause { cause: row.try_get("cause")?, scope, detail: row.try_get("detail")? },
            since: row.try_get("since")?,
            probe_at: row.try_get("probe_at")?,
            id: row.try_get("id")?,
            probed_at: row.try_get("probed_at")?,
            probes: row.try_get("probes")?,
            renewed_at: row.try_get("renewed_at")?,
        })
    }
}

pub enum PauseStart {
    /// The first pause for its cause.
    First,
    /// Something else was paused for the same cause already.
    Wider,
    Already,
}

pub struct Lifted {
    pub active: ActivePause,
    /// Nothing is paused for its cause any more.
    pub last: bool,
}

pub async fn all(conn: &mut PgConnection) -> sqlx::Result<Vec<ActivePause>> {
    sqlx::query_as("select * from reconciler.pauses order by id").fetch_all(conn).await
}

/// The pauses, and the database's clock.
pub async fn all_and_now(conn: &mut PgConnection) -> sqlx::Result<(Vec<ActivePause>, Time)> {
    let query = "select * from now() left join reconciler.pauses on true";
    let rows = sqlx::query(query).fetch_all(conn).await?;
    let now = rows.first().ok_or(sqlx::Error::RowNotFound)?.try_get("now")?;
    let found = rows.iter().filter(|row| row.try_get::<PauseId, _>("id").is_ok());
    Ok((found.map(ActivePause::from_row).collect::<Result<_, _>>()?, now))
}

/// Takes turns with other replicas, so that exactly one of them reports each beginning and end.
async fn all_in_turn(conn: &mut PgConnection) -> sqlx::Result<Vec<ActivePause>> {
    sqlx::query("select from reconciler.fleet for update").execute(&mut *conn).await?;
    all(conn).await
}

/// `retry_after` is for a 429, whose wait otherwise doubles with each probe.
pub async fn begin(
    conn: &mut PgConnection,
    pause: &Pause,
    retry_after: Option<Duration>,
) -> sqlx::Result<PauseStart> {
    let mut alike = all_in_turn(conn).await?;
    alike.retain(|active| active.pause.cause == pause.cause);
    let same = alike.iter().find(|active| active.pause.scope == pause.scope);
    let default =
        same.map_or(MIN_POLL_INTERVAL, |same| backoff(same.probes.unsigned_abs(), LONGEST_PAUSE));
    let wait = interval(retry_after.unwrap_or(default));
    if let Some(same) = same {
        if pause.cause == Cause::RateLimited {
            sqlx::query(
                "update reconciler.pauses
                 set probe_at = greatest(probe_at, now() + $2), renewed_at = now() where id = $1",
            )
            .bind(same.id)
            .bind(wait)
            .execute(conn)
            .await?;
        }
        return Ok(PauseStart::Already);
    }
    let (accounts, all_but) = accounts(&pause.scope.accounts);
    named!(
        query,
        "insert into reconciler.pauses (cause, kind, accounts, all_but, detail, probe_at)
         values (:cause, :kind, :accounts, :all_but, :detail, now() + :wait)",
        cause = pause.cause,
        kind = pause.scope.kind,
        accounts,
        all_but,
        detail = &pause.detail,
        wait,
    )
    .execute(conn)
    .await?;
    Ok(if alike.is_empty() { PauseStart::First } else { PauseStart::Wider })
}

/// Ends the pauses on `channel` that a probe sent at `sent_at` has disproved.
pub async fn lift(
    conn: &mut PgConnection,
    channel: &AccountChannel,
    sent_at: Time,
    disproved: impl Fn(Cause) -> bool,
) -> sqlx::Result<Vec<Lifted>> {
    lift_where(conn, |active| {
        let Pause { cause, scope, .. } = &active.pause;
        scope.covers(channel) && disproved(*cause) && active.renewed_at <= sent_at
    })
    .await
}

/// Ends the pauses that nothing has been due to probe for an hour.
pub async fn lift_idle(conn: &mut PgConnection, default: &AccountId) -> sqlx::Result<Vec<Lifted>> {
    let stale: Time =
        sqlx::query_scalar("select now() - interval '1 hour'").fetch_one(&mut *conn).await?;
    if all(conn).await?.iter().all(|active| active.probe_at >= stale) {
        return Ok(Vec::new());
    }
    // Among many pauses, a probe can wait that long for its turn.
    let due = waiting::due_channels(conn, default, None).await?;
    lift_where(conn, |active| {
        active.probe_at < stale && !due.iter().any(|channel| active.pause.scope.covers(channel))
    })
    .await
}

async fn lift_where(
    conn: &mut PgConnection,
    over: impl Fn(&ActivePause) -> bool,
) -> sqlx::Result<Vec<Lifted>> {
    let (mut over, left): (Vec<_>, Vec<_>) = all_in_turn(conn).await?.into_iter().partition(over);
    let (ids, causes): (Vec<_>, Vec<_>) =
        over.iter().map(|active| (active.id, active.pause.cause)).unzip();
    sqlx::query("delete from reconciler.pauses where id = any ($1)")
        .bind(ids)
        .execute(&mut *conn)
        .await?;
    // What ended here has probably ended elsewhere too.
    sqlx::query(
        "update reconciler.pauses set probe_at = least(probe_at, now()) where cause = any ($1)",
    )
    .bind(causes)
    .execute(conn)
    .await?;
    let mut lifted = Vec::new();
    while let Some(active) = over.pop() {
        let last = left.iter().chain(&over).all(|other| other.pause.cause != active.pause.cause);
        lifted.push(Lifted { active, last });
    }
    Ok(lifted)
}

/// A probe that only got as far as a token has proved nothing yet, so the next may follow at once.
pub async fn hasten(
    conn: &mut PgConnection,
    channel: &AccountChannel,
    sent_at: Time,
) -> sqlx::Result<()> {
    let AccountChannel { kind, account } = channel;
    named!(
        query,
        "update reconciler.pauses p set probe_at = now(), probed_at = null
         where reconciler.covers(p, :kind, :account) and renewed_at <= :sent_at",
        kind,
        account,
        sent_at,
    )
    .execute(conn)
    .await
    .map(drop)
}

/// New secrets may have ended these.
pub async fn probe_refusals_now(conn: &mut PgConnection) -> sqlx::Result<()> {
    let hasten = "update reconciler.pauses set probe_at = least(probe_at, now())
        where cause <> 'rate_limited'";
    sqlx::query(hasten).execute(conn).await.map(drop)
}
