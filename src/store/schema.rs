//! Creates and upgrades the schema, and refuses one that this binary cannot use.

use anyhow::{Context, bail};
use sqlx::{PgConnection, migrate::Migrator};

const HISTORY: &str = "reconciler.migrations";
/// An advisory lock of our own, so that an app's sqlx migrations never wait for ours.
const LOCK: i64 = 0x7265_636f_6e63_696c;

pub const ASK_FOR_SCHEMA: &str =
    "have an administrator run: create schema reconciler authorization <this role>";

fn migrator() -> Migrator {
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
            .context(context)?
    } else {
        Vec::new()
    };
    let migrator = migrator();
    for (version, checksum) in &applied {
        match migrator.iter().find(|known| known.version == *version) {
            None => bail!(
                "the schema `reconciler` is at version {version}, newer than this binary knows; \
                 upgrade singapay-reconciler"
            ),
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

pub async fn require_current(conn: &mut PgConnection) -> anyhow::Result<()> {
    if outstanding(conn).await? > 0 {
        bail!(
            "the schema `reconciler` is missing or out of date; run `singapay-reconciler migrate`"
        );
    }
    Ok(())
}

/// Returns how many migrations were applied. A current schema needs no right to create anything.
pub async fn migrate(conn: &mut PgConnection) -> anyhow::Result<usize> {
    if outstanding(conn).await? == 0 {
        return Ok(0);
    }
    sqlx::query("select pg_advisory_lock($1)").bind(LOCK).execute(&mut *conn).await?;
    let outstanding = outstanding(conn).await?;
    // `create schema if not exists` needs CREATE on the database even when it does exist.
    let create = "do $$ begin
        if to_regnamespace('reconciler') is null then create schema reconciler; end if;
    end $$";
    sqlx::raw_sql(create)
        .execute(&mut *conn)
        .await
        .context(format!("cannot create the schema `reconciler` ({ASK_FOR_SCHEMA})"))?;
    migrator().run(&mut *conn).await.context(
        "cannot migrate the schema `reconciler`; run `migrate` as the role that owns it",
    )?;
    sqlx::query("select pg_advisory_unlock($1)").bind(LOCK).execute(conn).await?;
    Ok(outstanding)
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

pub async fn may_create(conn: &mut PgConnection) -> sqlx::Result<bool> {
    sqlx::query_scalar(
        "select coalesce(
             has_schema_privilege(to_regnamespace('reconciler'), 'create'),
             has_database_privilege(current_database(), 'create'))",
    )
    .fetch_one(conn)
    .await
}
