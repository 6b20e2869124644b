//! Says which setting a failed statement is the fault of, or which grant it lacks.

use anyhow::anyhow;
use sqlx::PgConnection;

use super::words::is_target;
use crate::{
    config::{self, SettingsError},
    db::{describe, sqlstate},
    source::statements::OurColumns,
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
            let grant = grant(conn, source, &error, needs).await;
            let grant = grant.unwrap_or_else(|| "grant this role what that needs".into());
            return anyhow!("{place}: {}; {grant}", describe(&error));
        }
        "42704" if key == "table" => {
            return anyhow!(
                "{place}: {}; if a view or a row-level security policy reads that, set it with \
                 `alter role`, or give this role a policy of its own",
                describe(&error)
            );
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
async fn grant(
    conn: &mut PgConnection,
    source: &config::Source,
    error: &sqlx::Error,
    needs: Needs<'_>,
) -> Option<String> {
    let denied = error.as_database_error()?.message().strip_prefix("permission denied for ")?;
    let denied = denied.trim_start_matches("materialized ").trim_start_matches("foreign ");
    let (what, name) = denied.split_once(' ')?;
    let config::Source { table, read, filter, .. } = source;
    let statement = match needs {
        Needs::Select => "",
        Needs::Writing { statement, .. } => statement,
    };
    let written = format!("{statement} {table} {filter:?} {read:?}").replace(['"', '\\'], "");
    let names = sqlx::query_as(include_str!("../sql/denied_object.sql"));
    let (role, quoted, table, routine): (String, String, Option<String>, Option<String>) =
        names.bind(name).bind(written).fetch_one(conn).await.ok()?;
    let grant = match (what, needs) {
        ("schema", _) => format!("usage on schema {quoted}"),
        ("function" | "procedure", _) => format!("execute on {what} {}", routine?),
        ("table" | "view", Needs::Writing { statement, privileges })
            if is_target(statement, name) =>
        {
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
