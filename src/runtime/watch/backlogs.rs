//! What is due, and how far the fleet has got. It shares no statement with the jobs that it is used
//! to watch.

use std::collections::BTreeMap;

use sqlx::{FromRow, PgConnection};
use strum::VariantArray;

use crate::{
    db::types::accounts,
    gateway::store::claims::LeaseTerms,
    model::{
        kind::Kind,
        pause::Accounts,
        stall::{Backlog, Work},
        transaction::AccountId,
    },
};

pub struct Scope<'a> {
    pub default_account: &'a AccountId,
    /// Those that this replica has not paused for itself.
    pub accounts: &'a Accounts,
    pub dry_runs: &'a [String],
    pub live_sources: &'a [String],
    pub terms: &'a LeaseTerms,
}

#[derive(FromRow)]
pub struct Backlogs {
    checks: Backlog,
    lists: Backlog,
    matching: Backlog,
    write_backs: Backlog,
    webhooks: Backlog,
    callbacks: Backlog,
    resting_sources: Vec<String>,
    pub budget_has_room: bool,
}

impl Backlogs {
    pub fn of(&self, work: &Work) -> Backlog {
        match work {
            Work::Checks => self.checks,
            Work::Lists => self.lists,
            Work::Matching => self.matching,
            Work::WriteBacks => self.write_backs,
            Work::Webhooks => self.webhooks,
            Work::Callbacks => self.callbacks,
            Work::Source(name) if self.resting_sources.contains(name) => Backlog::Held,
            Work::Source(_) => Backlog::Due,
        }
    }
}

pub async fn backlogs(conn: &mut PgConnection, scope: &Scope<'_>) -> sqlx::Result<Backlogs> {
    let &Scope { default_account, dry_runs, live_sources, terms, .. } = scope;
    let (accounts, all_but) = accounts(scope.accounts);
    named!(
        query_as,
        sql!("backlogs"),
        default_account,
        accounts,
        all_but,
        dry_runs,
        live_sources,
        kinds = Kind::VARIANTS,
        leases = Vec::from_iter(Kind::VARIANTS.iter().map(|kind| terms.of(*kind))),
    )
    .fetch_one(conn)
    .await
}

/// Tells the fleet that this replica has got on with `advanced`. Returns, by its name, how often
/// each kind of work had been said to before.
pub async fn share(
    conn: &mut PgConnection,
    advanced: &[Work],
) -> sqlx::Result<BTreeMap<String, i64>> {
    let steps = sqlx::query_as(
        "with told as (
             insert into reconciler.progress as p (work) select unnest($1::text[]) order by 1
             on conflict (work) do update set steps = p.steps + 1)
         select work, steps from reconciler.progress",
    );
    let names = Vec::from_iter(advanced.iter().map(Work::to_string));
    Ok(steps.bind(names).fetch_all(conn).await?.into_iter().collect())
}
