//! Row-level security refuses nothing: it hides rows, so that a source seems to have none pending.

use anyhow::bail;
use sqlx::{AssertSqlSafe, Connection, FromRow, PgConnection};

use super::verifier::{Depth, Verifier};
use crate::{config::Action, store::sqlstate};

/// A table whose policies apply to this role, for one command.
#[derive(FromRow)]
struct Guarded {
    name: String,
    bare_name: String,
    /// Some policy lets rows through...
    any_policy: bool,
    /// ...and one of those lets all through, or was made for this role.
    meant_for_us: bool,
    /// The restrictive policies, which hold whatever others allow.
    restrictions: Option<String>,
    has_pages: bool,
}

impl Verifier<'_> {
    /// `reads` is every expression of the source, as a select list.
    pub(super) async fn policies(&mut self, reads: &str) -> anyhow::Result<()> {
        let main = &self.relation.name;
        let query = format!("select {reads} from {main} limit 0");
        let mut commands = vec!["select"];
        if self.depth == Depth::Everything
            && !self.source.dry_run
            && self.source.has_action(Action::Update)
        {
            commands.push("update");
        }
        for command in commands {
            for table in guarded(self.conn, &query, command).await? {
                // A policy's own subquery is locked too, and is none of our business.
                let is_read = self.relation.is_view
                    || reads.to_lowercase().contains(&table.bare_name.to_lowercase());
                if table.name == *main || is_read && command == "select" {
                    self.weigh(&table, command).await?;
                }
            }
        }
        Ok(())
    }

    async fn weigh(&mut self, table: &Guarded, command: &str) -> anyhow::Result<()> {
        let (name, role) = (&table.name, &self.relation.role);
        let policy = |command| {
            format!(
                "create policy reconciler_{command} on {name} for {command} to {role} using (true)"
            )
        };
        let any_row =
            sqlx::query_scalar(AssertSqlSafe(format!("select exists (select from {name})")));
        let may_hide = !table.meant_for_us || table.restrictions.is_some();
        let hides_all = !table.any_policy
            || may_hide
                && table.has_pages
                && !any_row.persistent(false).fetch_one(&mut *self.conn).await?;
        let mut fix = match &table.restrictions {
            Some(policies) if table.meant_for_us => {
                format!("exempt {role} from the restrictive policy {policies}")
            }
            _ => format!("run: {}", policy(command)),
        };
        if hides_all {
            let is_written = *name == self.relation.name && self.source.has_action(Action::Update);
            if is_written && command == "select" && !table.meant_for_us {
                fix += &format!("; and to write: {}", policy("update"));
            }
            let source = &self.source.name;
            bail!(
                "source {source:?}: row-level security on {name} lets this role {command} no row; \
                 {fix}"
            );
        }
        if may_hide {
            self.advice.push(format!(
                "row-level security on {name} may keep this role's {command} from some rows; {fix}"
            ));
        }
        Ok(())
    }
}

/// The tables that `query` reads are those that it has locked.
async fn guarded(
    conn: &mut PgConnection,
    query: &str,
    command: &str,
) -> sqlx::Result<Vec<Guarded>> {
    // With this setting, Postgres refuses a query that any policy would affect.
    let mut probe = conn.begin_with("begin read only; set local row_security = off").await?;
    let unguarded = sqlx::raw_sql(AssertSqlSafe(query)).execute(&mut *probe).await;
    probe.rollback().await?;
    match unguarded {
        Err(error) if sqlstate(&error) == "42501" => {}
        result => return result.map(|_| Vec::new()),
    }
    let mut read_only = conn.begin_with("begin read only").await?;
    sqlx::raw_sql(AssertSqlSafe(query)).execute(&mut *read_only).await?;
    let tables = sqlx::query_as(include_str!("../sql/guarded_tables.sql"));
    let tables = tables.bind(command).fetch_all(&mut *read_only).await?;
    read_only.rollback().await?;
    Ok(tables)
}
