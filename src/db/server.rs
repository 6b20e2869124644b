//! Whether the server lets the daemon work.

use sqlx::{Connection, PgConnection};

use super::connection::{MOST_CONNECTIONS, OutageCause};

pub async fn require_writable(conn: &mut PgConnection) -> sqlx::Result<()> {
    let query = "select pg_is_in_recovery(), current_setting('transaction_read_only')::boolean";
    let why = match sqlx::query_as(query).fetch_one(conn).await? {
        (true, _) => "Postgres is a standby, and so read-only",
        (_, true) => "this role's transactions are read-only",
        _ => return Ok(()),
    };
    Err(OutageCause::ReadOnly.saying(why).into())
}

/// Makes a write that needs new room on the disk, and takes it back. A full disk still lets a row
/// be rewritten in its page.
pub async fn try_to_write(conn: &mut PgConnection) -> sqlx::Result<()> {
    let mut trial = conn.begin().await?;
    sqlx::query(
        "insert into reconciler.skipped (source, source_key, problem)
         select '', gen_random_uuid()::text, string_agg(md5(random()::text), '')
         from generate_series(1, 4096)",
    )
    .execute(&mut *trial)
    .await?;
    trial.rollback().await
}

/// As `try_to_write`, and commits too, which can hang where all else works.
pub async fn prove_writable(conn: &mut PgConnection) -> sqlx::Result<()> {
    try_to_write(conn).await?;
    sqlx::query("update reconciler.clock set seen_at = seen_at").execute(conn).await.map(drop)
}

/// Says so, with the fix, if this role may open fewer connections than one replica would.
pub async fn too_few_connections(conn: &mut PgConnection) -> sqlx::Result<Option<String>> {
    let found: Option<(String, String, i32)> = sqlx::query_as(
        "select what, quote_ident(name), most
         from pg_roles, pg_database,
             lateral (values ('role', rolname, rolconnlimit), ('database', datname, datconnlimit))
                 as limits (what, name, most)
         where rolname = session_user and not rolsuper and datname = current_database()
             and most between 0 and $1 - 1
         order by most",
    )
    .bind(MOST_CONNECTIONS.cast_signed())
    .fetch_optional(conn)
    .await?;
    Ok(found.map(|(what, name, most)| {
        format!(
            "the {what} {name} is limited to {most} connections, and each replica opens up to \
             {MOST_CONNECTIONS}; run: alter {what} {name} connection limit 20"
        )
    }))
}
