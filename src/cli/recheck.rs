//! `recheck`

use sqlx::PgConnection;

use super::{
    briefly,
    bulk::{Action, RowResult, Selection},
    connect::connect,
    output::{name, time},
};
use crate::{
    config::Settings,
    model::{Time, schedule::MIN_POLL_INTERVAL, transaction::Transaction},
    transactions::{
        rows,
        save::{Change, save},
    },
};

struct Recheck;

pub async fn recheck(settings: &Settings, selection: Selection) -> anyhow::Result<()> {
    let filter = selection.filter(settings)?;
    let mut conn = briefly(connect(settings)).await?;
    match filter {
        None => briefly(selection.on_one(&mut conn, settings, &Recheck)).await,
        Some(filter) => selection.on_many(&mut conn, filter, selection.yes, &Recheck).await,
    }
}

impl Action for Recheck {
    async fn act(
        &self,
        conn: &mut PgConnection,
        mut row: Transaction,
        now: Time,
    ) -> anyhow::Result<RowResult> {
        // A request may be on its way, and only its lease knows how late it could arrive.
        if row.polling.is_leased(now) {
            let message =
                format!("{} is being checked right now; `show` will have the answer.", name(&row));
            return Ok(RowResult::Done(row.into(), message));
        }
        row.polling.not_before = row.polling.last_checked_at.map(|at| at + MIN_POLL_INTERVAL);
        row.check_at(Some(row.polling.next_check_at.map_or(now, |due_at| due_at.min(now))));
        save(conn, &[Change { row: row.clone(), event: None }]).await?;
        rows::wake_replicas(conn).await?;
        let message =
            format!("{} is due for a check at {}.", name(&row), time(row.polling.next_check_at));
        Ok(RowResult::Done(row.into(), message))
    }
}
