//! What a reader's next reading is for. It is worked out before a slot is taken, which would not
//! wait for it.

use std::{rc::Rc, time::Duration};

use sqlx::PgConnection;

use crate::{
    books::{
        catch_up, lists,
        numbers::{self, FinishedReading},
    },
    config::Policies,
    db::clock,
    job::postgres::Postgres,
    model::{
        Time,
        channel::AccountChannel,
        reading::{Goal, Head, Reader, Reading},
        span::LIST_RETENTION,
        transaction::AccountId,
    },
    transactions::rows,
};

/// A transaction may have been made well before its row.
const SHORTCUT_LEAD: Duration = Duration::from_secs(24 * 3600);

pub enum Plan {
    Head { head: Option<Head>, thorough: bool },
    Other(Goal),
}

impl Plan {
    pub fn begin(self, now: Time) -> Reading {
        match self {
            Self::Head { head, thorough } => Reading::of_head(head, thorough, now),
            Self::Other(goal) => Reading::begin(goal, now),
        }
    }
}

pub struct Planner {
    pub db: Postgres,
    pub policies: Rc<Policies>,
    pub default_account: AccountId,
}

impl Planner {
    /// `None` when there is nothing to read after all.
    pub async fn next(
        &self,
        channel: &AccountChannel,
        reader: Reader,
    ) -> sqlx::Result<Option<Plan>> {
        let default = &self.default_account;
        let plan = async |conn: &mut PgConnection| match reader {
            _ if !channel.kind.is_invoice() => {
                let now = clock::now(conn).await?;
                let soon = now + self.policies.interval(channel.kind);
                let (_, oldest) = rows::count_due_on_list(conn, channel, default, soon).await?;
                let from = oldest.map(|oldest| (oldest - SHORTCUT_LEAD).max(now - LIST_RETENTION));
                Ok(from.map(|from| Plan::Other(Goal::Shortcut { from, answered: 0 })))
            }
            Reader::Head => {
                let head = lists::progress(conn, channel).await?.head();
                Ok(Some(Plan::Head {
                    head,
                    thorough: numbers::needs_thorough_round(conn, channel, default).await?,
                }))
            }
            Reader::Past => Ok(catch_up(conn, channel).await?.map(Plan::Other)),
        };
        self.db.pool.atomically(plan).await
    }
}

async fn catch_up(conn: &mut PgConnection, channel: &AccountChannel) -> sqlx::Result<Option<Goal>> {
    lists::lock(conn, channel, None).await?;
    // A need may have been noted just as the reading that met it ended.
    let now = clock::now(conn).await?;
    let nothing = FinishedReading { began_at: now, span: None, number: None, head: false };
    numbers::meet_needs(conn, channel, nothing).await?;

    let progress = lists::progress(conn, channel).await?;
    let needs = numbers::needs(conn, channel).await?;
    Ok(catch_up::plan(&needs, &progress.spans, progress.pages, channel.kind.lists_by_number(), now))
}
