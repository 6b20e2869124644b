//! `recheck`

use sqlx::Connection;

use super::{
    connect::connect,
    lookup::Which,
    output::{Detail, Format, name, time},
};
use crate::{
    config::Settings,
    domain::schedule::FLOOR,
    store::{Change, rows, save},
};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    which: Which,
    #[command(flatten)]
    format: Format,
}

pub async fn recheck(settings: &Settings, args: Args) -> anyhow::Result<()> {
    let mut conn = connect(settings).await?;
    let mut transaction = conn.begin().await?;
    let (mut row, now) = args.which.lock(&mut transaction).await?;
    // A request may be on its way, and only its lease knows how late it could arrive.
    if row.polling.is_leased(now) {
        return args.format.print(&Detail::from(&row), || {
            format!("{} is being checked right now; `show` will have the answer.", name(&row))
        });
    }
    row.polling.not_before = row.polling.last_checked_at.map(|at| at + FLOOR);
    row.check_at(Some(row.polling.next_check_at.map_or(now, |due_at| due_at.min(now))));
    save(&mut transaction, &[Change { row: row.clone(), event: None }]).await?;
    rows::wake_replicas(&mut transaction).await?;
    transaction.commit().await?;
    args.format.print(&Detail::from(&row), || {
        format!("{} is due for a check at {}.", name(&row), time(row.polling.next_check_at))
    })
}
