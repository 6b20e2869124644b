//! Refuses a schema that this binary cannot use.

use anyhow::bail;
use sqlx::{PgConnection, migrate::Migrator};

use super::connection::sqlstate;

const HISTORY: &str = "reconciler.migrations";

pub(super) fn migrator() -> Migrator {
    let mut migrator = sqlx::migrate!();
    migrator.dangerous_set_table_name(HISTORY);
    migrator.set_locking(false);
    migrator
}

/// How many migrations are still to be applied.
pub async fn outstanding(conn: &mut PgConnection) -> anyhow::Result<usize> {
    let context =
        "cannot read the schema's history; the role needs the grants listed in docs/operating.md";
    let exists = "select exists (
        select from pg_tables where schemaname = 'reconciler' and tablename = 'migrations')";
    let applied: Vec<(i64, Vec<u8>)> = if sqlx::query_scalar(exists).fetch_one(&mut *conn).await? {
        sqlx::query_as("select version, checksum from reconciler.migrations")
            .fetch_all(conn)
            .await
            .map_err(|error| if_denied(error, context))?
    } else {
        Vec::new()
    };
    let migrator = migrator();
    for (version, checksum) in &applied {
        match migrator.iter().find(|known| known.version == *version) {
            None => bail!(too_new(*version)),
            Some(known) if *known.checksum != **checksum => {
                bail!(
                    "version {version} of the schema `reconciler` is not the one that this binary \
                     expects; use the build that created it"
                )
            }
            Some(_) => {}
        }
    }
    Ok(migrator.iter().count() - applied.len())
}

/// The schema's version, if a later release has migrated it.
pub async fn newer_version(conn: &mut PgConnection) -> sqlx::Result<Option<i64>> {
    let newest = migrator().iter().map(|migration| migration.version).max();
    let query = "select max(version) from reconciler.migrations where version > $1";
    sqlx::query_scalar(query).bind(newest).fetch_one(conn).await
}

pub fn too_new(version: i64) -> String {
    format!(
        "the schema `reconciler` is at version {version}, newer than this binary knows; upgrade \
         singapay-reconciler"
    )
}

pub async fn require_current(conn: &mut PgConnection) -> anyhow::Result<()> {
    if outstanding(conn).await? > 0 {
        bail!(
            "the schema `reconciler` is missing or out of date; run `singapay-reconciler migrate`"
        );
    }
    Ok(())
}

/// Whether `relation`, with its schema, is one of the daemon's own.
pub fn is_ours(relation: &str) -> bool {
    let made = ["table", "view"].map(|what| format!("create {what} {relation} "));
    let renamed = relation.strip_prefix("reconciler.").map(|name| format!(" rename to {name};"));
    let makes = |sql: &str| made.iter().chain(&renamed).any(|statement| sql.contains(statement));
    relation == HISTORY || migrator().iter().any(|migration| makes(migration.sql.as_str()))
}

/// `fix` is no help with a lock or an outage.
pub(super) fn if_denied(error: impl Into<anyhow::Error>, fix: &str) -> anyhow::Error {
    let error = error.into();
    let mut causes = error.chain().filter_map(|cause| cause.downcast_ref());
    if causes.any(|cause| sqlstate(cause) == "42501") {
        error.context(fix.to_owned())
    } else {
        error
    }
}

/// Says so, with the fix, if this role lacks a right that the daemon needs.
pub async fn missing_grants(conn: &mut PgConnection) -> sqlx::Result<Option<String>> {
    let role: Option<String> = sqlx::query_scalar(
        "select quote_ident(current_user)
         from pg_class c, unnest(array['select', 'insert', 'update', 'delete']) as privilege
         where c.relnamespace = 'reconciler'::regnamespace and c.relkind = 'r'
         and c.relname <> 'migrations'
           and not has_table_privilege(c.oid, privilege)",
    )
    .fetch_optional(conn)
    .await?;
    Ok(role.map(|role| {
        format!(
            "this role cannot write the daemon's tables; run: grant select, insert, update, \
             delete on all tables in schema reconciler to {role}"
        )
    }))
}

/// Says so, with the fix, if a trigger is off. An app's changes would then go unnoticed.
pub async fn disabled_trigger(conn: &mut PgConnection) -> sqlx::Result<Option<String>> {
    let table: Option<String> = sqlx::query_scalar(
        "select relname::text from pg_trigger join pg_class c on c.oid = tgrelid
         where relnamespace = 'reconciler'::regnamespace and tgenabled = 'D' and not tgisinternal",
    )
    .fetch_optional(conn)
    .await?;
    Ok(table.map(|table| {
        format!(
            "a trigger is disabled, so changes to rows go unnoticed; run: alter table \
             reconciler.{table} enable trigger user"
        )
    }))
}

/// The fix for a role that may not create the schema.
pub async fn ask_for_schema(conn: &mut PgConnection) -> sqlx::Result<String> {
    let role: String =
        sqlx::query_scalar("select quote_ident(current_user)").fetch_one(conn).await?;
    Ok(format!("have an administrator run: create schema reconciler authorization {role}"))
}

pub async fn may_create(conn: &mut PgConnection) -> sqlx::Result<bool> {
    sqlx::query_scalar(
        "select coalesce(
             has_schema_privilege(to_regnamespace('reconciler'), 'create'),
             has_database_privilege(current_database(), 'create'))",
    )
    .fetch_one(conn)
    .await
}
