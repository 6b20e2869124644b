//! Says which setting a failed statement is the fault of, or which grant it lacks.

use anyhow::anyhow;
use sqlx::PgConnection;

use crate::{
    config::{self, SettingsError},
    source::statements::OurColumns,
    store::{describe, sqlstate},
};

const DENIED: &str = "42501";

/// The SQLSTATE classes of a statement that is wrong as it is written.
const MISWRITTEN: [&str; 9] = ["0A", "21", "22", "23", "25006", "3F", "42", "54", "P0"];

/// What a statement does to the tables that it names.
#[derive(Clone, Copy)]
pub enum Needs<'a> {
    Select,
    /// These privileges on the table that it begins with, and `select` on any other.
    Writing {
        statement: &'a str,
        privileges: &'a str,
    },
}

pub fn is_miswritten(error: &sqlx::Error) -> bool {
    let code = sqlstate(error);
    matches!(error, sqlx::Error::InvalidArgument(_))
        || code != DENIED && MISWRITTEN.iter().any(|class| code.starts_with(class))
}

/// A lock or an outage is passed on as it is, and a missing grant is no fault of the settings.
pub async fn blame(
    conn: &mut PgConnection,
    source: &config::Source,
    key: &str,
    error: sqlx::Error,
    needs: Needs<'_>,
) -> anyhow::Error {
    let place = format!("source {:?}: {key}", source.name);
    let quotes = r#"a fixed word needs single quotes of its own, as in "'card'""#;
    let fix = match &*sqlstate(&error) {
        DENIED => {
            let grant = grant(conn, &error, needs).await;
            let grant = grant.unwrap_or_else(|| "grant this role what that needs".into());
            return anyhow!("{place}: {}; {grant}", describe(&error));
        }
        _ if !is_miswritten(&error) => return anyhow::Error::new(error).context(place),
        "42703" if key.starts_with("read.") => format!("correct the expression; {quotes}"),
        "42703" if key.contains(".columns.") => {
            format!("the daemon's columns are {}; {quotes}", OurColumns::names())
        }
        _ => "correct it in the settings".into(),
    };
    SettingsError(format!("{place}: {}; {fix}", describe(&error))).into()
}

/// Only the message names what was denied, and only an English one can be read.
async fn grant(conn: &mut PgConnection, error: &sqlx::Error, needs: Needs<'_>) -> Option<String> {
    let denied = error.as_database_error()?.message().strip_prefix("permission denied for ")?;
    let denied = denied.trim_start_matches("materialized ").trim_start_matches("foreign ");
    let (what, name) = denied.split_once(' ')?;
    let names = sqlx::query_as(
        "select quote_ident(current_user), quote_ident($1), (
             select format('%s.%I', relnamespace::regnamespace, relname) from pg_class
             where relname = $1 and relnamespace::regnamespace::text <> 'reconciler'
             order by pg_table_is_visible(oid) and not has_table_privilege(oid, 'select') desc,
                 has_table_privilege(oid, 'select')
             limit 1)",
    );
    let (role, quoted, table): (String, String, Option<String>) =
        names.bind(name).fetch_one(conn).await.ok()?;
    let is_target = |statement: &str| {
        let words = statement.split([' ', '\n', '\t', '(']).filter(|word| !word.is_empty());
        let mut names = words.take(3).filter_map(|word| word.rsplit('.').next());
        names.any(|word| word.trim_matches('"').eq_ignore_ascii_case(name))
    };
    let grant = match (what, needs) {
        ("schema", _) => format!("usage on schema {quoted}"),
        ("function" | "procedure", _) => format!("execute on {what} {quoted}"),
        ("table" | "view", Needs::Writing { statement, privileges }) if is_target(statement) => {
            format!("{privileges} on {}", table?)
        }
        // It may write to any of the tables that it names.
        ("table" | "view", Needs::Writing { privileges: "", .. }) => {
            return Some(format!("grant {role} what this statement needs on {}", table?));
        }
        ("table" | "view", _) => format!("select on {}", table?),
        _ => return None,
    };
    Some(format!("run: grant {grant} to {role}"))
}
