//! What Postgres knows about a merchant's table.

use sqlx::{FromRow, PgConnection};

#[derive(FromRow)]
pub struct Relation {
    /// Qualified and quoted.
    pub name: String,
    pub role: String,
    /// An estimate; negative when unknown.
    pub rows: f32,
    pub is_view: bool,
    /// A view that reads its tables with this role's rights, and not its owner's.
    pub is_invoked: bool,
    #[sqlx(skip)]
    pub columns: Vec<Column>,
}

#[derive(Clone, FromRow)]
pub struct Column {
    pub name: String,
    pub quoted: String,
    /// Without its length, so that a cast to it never truncates.
    pub type_name: String,
    /// It leads an index, or a partial index is defined on it.
    pub indexed: bool,
    pub is_unique: bool,
}

/// Finds `name` as SQL would read it or, failing that, exactly as it is spelled.
pub async fn relation(conn: &mut PgConnection, name: &str) -> sqlx::Result<Option<Relation>> {
    let literally: Vec<_> =
        name.splitn(2, '.').map(|part| format!("\"{}\"", part.replace('"', "\"\""))).collect();
    let mut failure = None;
    for spelling in [name, &literally.join(".")] {
        let found = sqlx::query_as(
            "select format('%s.%I', relnamespace::regnamespace, relname) as name,
             quote_ident(current_user) as role, reltuples as rows, relkind = 'v' as is_view,
             coalesce(reloptions::text ~* 'security_invoker=(t|on|1|y)', false) as is_invoked
             from pg_class where oid = to_regclass($1)",
        );
        match found.bind(spelling).fetch_optional(&mut *conn).await {
            Ok(Some::<Relation>(relation)) => {
                return Ok(Some(Relation {
                    columns: columns(conn, &relation.name).await?,
                    ..relation
                }));
            }
            Ok(None) => failure = None,
            Err(error) => failure = Some(error),
        }
    }
    failure.map_or(Ok(None), Err)
}

async fn columns(conn: &mut PgConnection, relation: &str) -> sqlx::Result<Vec<Column>> {
    sqlx::query_as(
        "select attname::text as name, quote_ident(attname) as quoted,
             format_type(atttypid, -1) as type_name,
             exists (
                 select from pg_index where indrelid = attrelid and (indkey[0] = attnum
                     or strpos(pg_get_expr(indpred, indrelid), quote_ident(attname)) > 0)
             ) as indexed,
             exists (
                 select from pg_index
                 where indrelid = attrelid and indisunique and indnkeyatts = 1
                     and indkey[0] = attnum and indpred is null and indisvalid
             ) as is_unique
         from pg_attribute
         where attrelid = $1::regclass and attnum > 0 and not attisdropped
         order by attnum",
    )
    .bind(relation)
    .fetch_all(conn)
    .await
}

impl Relation {
    pub fn column(&self, name: &str) -> Option<&Column> {
        let find = |name: &str| self.columns.iter().find(|column| column.name == name);
        find(name).or_else(|| find(name.trim_matches('"'))).or_else(|| find(&name.to_lowercase()))
    }
}

/// `word` as an SQL literal. The pending words are not parameters, so that the planner can see
/// that a partial index on them fits.
pub async fn literal(conn: &mut PgConnection, word: &str) -> sqlx::Result<String> {
    sqlx::query_scalar("select quote_literal($1)").bind(word).fetch_one(conn).await
}
