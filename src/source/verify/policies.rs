//! Row-level security refuses nothing: it hides rows, so that a source seems to have none pending.

use anyhow::bail;
use sqlx::{AssertSqlSafe, Connection, FromRow, PgConnection};

use super::{
    verifier::{Depth, Verifier},
    words::{has_word, is_target, verb},
};
use crate::{
    config::Action,
    db::{describe, sqlstate},
    model::text::Text,
    source::catalog::Relation,
};

#[derive(Clone, Copy, PartialEq, Eq, strum::Display)]
#[strum(serialize_all = "snake_case")]
pub enum Command {
    Select,
    Update,
    Delete,
}

/// A table whose policies apply to this role, for one command.
#[derive(FromRow)]
struct Guarded {
    name: String,
    bare_name: String,
    /// Some policy lets rows through...
    any_policy: bool,
    /// ...and one of those lets all through.
    lets_all: bool,
    /// One lets all through, or was made for this role.
    meant_for_us: bool,
    /// Some policy looks at more than the row, as a rule at who is asking.
    asks_who: bool,
    /// The restrictive policies, which hold whatever others allow.
    restrictions: Option<String>,
    may_have_rows: bool,
    taken_names: Vec<String>,
}

impl Verifier<'_> {
    /// `reads` is every expression of the source, as a select list.
    pub(super) async fn policies(&mut self, reads: &str) -> anyhow::Result<()> {
        let Relation { name: main, is_view, is_invoked, .. } = self.relation;
        let bare = format!("select from {main} limit 0");
        if *is_view
            && !is_invoked
            && let Some(why) = unguarded(self.conn, runner(&bare)).await?
        {
            self.advice.push(format!(
                "row-level security applies to the owner of {main}, and may hide rows: {why}"
            ));
        }
        let query = format!("select {reads} from {main} limit 0");
        for table in guarded(self.conn, runner(&query), Command::Select).await? {
            // A policy's own subquery is locked too, and is none of our business.
            if table.name == *main || *is_invoked || has_word(reads, &table.bare_name) {
                self.weigh(&table, Command::Select).await?;
            }
        }
        if self.depth == Depth::Everything && self.updates() {
            for table in guarded(self.conn, runner(&bare), Command::Update).await? {
                if table.name == *main || *is_invoked {
                    self.weigh(&table, Command::Update).await?;
                }
            }
        }
        Ok(())
    }

    /// For a statement that `plan` plans, and that does `command` to the table it begins with.
    pub(super) async fn policies_of(
        &mut self,
        statement: &str,
        command: Option<Command>,
        plan: impl AsyncFn(&mut PgConnection) -> sqlx::Result<()>,
    ) -> anyhow::Result<()> {
        let inserts = verb(statement) == "insert";
        for command in [Command::Select].into_iter().chain(command) {
            let tables = match guarded(self.conn, &plan, command).await {
                // The made-up key does not suit it.
                Err(error) if sqlstate(&error).starts_with("22") => break,
                tables => tables?,
            };
            for table in tables.iter().filter(|table| has_word(statement, &table.bare_name)) {
                // An insert that a policy refuses does fail.
                let is_concerned = match (command, is_target(statement, &table.bare_name)) {
                    (Command::Select, is_target) => !(is_target && inserts),
                    (_, is_target) => is_target,
                };
                if is_concerned && table.name != self.relation.name {
                    self.weigh(table, command).await?;
                }
            }
        }
        Ok(())
    }

    fn updates(&self) -> bool {
        !self.source.dry_run && self.source.has_action(Action::Update)
    }

    async fn weigh(&mut self, table: &Guarded, command: Command) -> anyhow::Result<()> {
        let (name, role) = (&table.name, &self.relation.role);
        let policy = |command| {
            let mut policy = format!("reconciler_{command}");
            while table.taken_names.contains(&policy) {
                policy += "_too";
            }
            format!("create policy {policy} on {name} for {command} to {role} using (true)")
        };
        let is_limited = !table.lets_all || table.restrictions.is_some();
        let any_row =
            sqlx::query_scalar(AssertSqlSafe(format!("select exists (select from {name})")));
        let shows_none = is_limited
            && table.may_have_rows
            && !any_row.persistent(false).fetch_one(&mut *self.conn).await?;
        let may_hide = !table.meant_for_us || table.restrictions.is_some();
        let mut fix = match &table.restrictions {
            Some(policies) if table.meant_for_us => {
                format!("exempt {role} from the restrictive policy {policies}")
            }
            _ => format!("run: {}", policy(command)),
        };
        // A policy that looks only at the row may be a filter that nothing has matched yet.
        if !table.any_policy || shows_none && may_hide && table.asks_who {
            let is_written = *name == self.relation.name && self.source.has_action(Action::Update);
            if is_written && command == Command::Select && !table.meant_for_us {
                fix += &format!("; and to write: {}", policy(Command::Update));
            }
            let source = &self.source.name;
            bail!(
                "source {source:?}: row-level security on {name} lets this role {command} no row; \
                 {fix}"
            );
        }
        let advice = match command {
            Command::Select if shows_none => format!(
                "row-level security on {name} shows this role no row; if it should see some, {fix}"
            ),
            _ if may_hide => format!(
                "row-level security on {name} may keep this role's {command} from some rows; {fix}"
            ),
            _ => return Ok(()),
        };
        self.advice.extend((!self.advice.contains(&advice)).then_some(advice));
        Ok(())
    }
}

fn runner(query: &str) -> impl AsyncFn(&mut PgConnection) -> sqlx::Result<()> {
    async move |conn| sqlx::raw_sql(AssertSqlSafe(query)).execute(conn).await.map(drop)
}

/// With this setting, Postgres refuses a statement that any policy would affect, and says which.
async fn unguarded(
    conn: &mut PgConnection,
    run: impl AsyncFn(&mut PgConnection) -> sqlx::Result<()>,
) -> sqlx::Result<Option<Text>> {
    let mut probe = conn.begin_with("begin read only; set local row_security = off").await?;
    let result = run(&mut probe).await;
    probe.rollback().await?;
    match result {
        Err(error) if sqlstate(&error) == "42501" => Ok(Some(describe(&error))),
        result => result.map(|()| None),
    }
}

/// The tables that a statement reads are those that it has locked.
async fn guarded(
    conn: &mut PgConnection,
    run: impl AsyncFn(&mut PgConnection) -> sqlx::Result<()>,
    command: Command,
) -> sqlx::Result<Vec<Guarded>> {
    if unguarded(conn, &run).await?.is_none() {
        return Ok(Vec::new());
    }
    let mut read_only = conn.begin_with("begin read only").await?;
    run(&mut read_only).await?;
    let tables = sqlx::query_as(include_str!("../sql/guarded_tables.sql"));
    let tables = tables.bind(command.to_string()).fetch_all(&mut *read_only).await?;
    read_only.rollback().await?;
    Ok(tables)
}
