//! Tries one name, word or expression of a source, and says which setting is at fault.

use anyhow::anyhow;
use sqlx::{
    AssertSqlSafe, Column as _, Connection, Executor, PgConnection, SqlSafeStr, Statement, TypeInfo,
};

use crate::{
    config::{self, SettingsError, refuse},
    source::catalog::{self, Column, Relation},
    store::{describe, sqlstate},
};

const DENIED: &str = "42501";

pub struct Verifier<'a> {
    pub conn: &'a mut PgConnection,
    pub source: &'a config::Source,
    pub relation: &'a Relation,
    pub depth: Depth,
    pub advice: Vec<String>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Depth {
    Everything,
    /// Writes are built but not rehearsed: each will show for itself whether it works.
    Reading,
}

/// The SQLSTATE classes of a statement that is wrong as it is written.
const MISWRITTEN: [&str; 9] = ["0A", "21", "22", "23", "25006", "3F", "42", "54", "P0"];

fn is_miswritten(error: &sqlx::Error) -> bool {
    let code = sqlstate(error);
    matches!(error, sqlx::Error::InvalidArgument(_))
        || code != DENIED && MISWRITTEN.iter().any(|class| code.starts_with(class))
}

/// A lock or an outage is passed on as it is, and a missing grant is no fault of the settings.
pub fn blame(source: &config::Source, key: &str, error: sqlx::Error, grant: &str) -> anyhow::Error {
    let place = format!("source {:?}: {key}", source.name);
    let fix = match &*sqlstate(&error) {
        DENIED => return anyhow!("{place}: {}; {grant}", describe(&error)),
        _ if !is_miswritten(&error) => return anyhow::Error::new(error).context(place),
        "42703" if key.starts_with("read.") => {
            "correct the expression; a fixed word needs single quotes of its own, as in \"'card'\""
        }
        _ => "correct it in the settings",
    };
    SettingsError(format!("{place}: {}; {fix}", describe(&error))).into()
}

impl<'a> Verifier<'a> {
    pub fn column(&self, key: &str, name: &str) -> Result<&'a Column, SettingsError> {
        self.relation.column(name).ok_or_else(|| {
            let names: Vec<_> =
                self.relation.columns.iter().map(|column| column.name.as_str()).collect();
            SettingsError(format!(
                "source {:?}: {key}: {} has no column {name:?}; it has {}",
                self.source.name,
                self.relation.name,
                names.join(", ")
            ))
        })
    }

    /// The condition that the status is one of `words`.
    pub async fn one_of(
        &mut self,
        key: &str,
        status: &Column,
        words: impl IntoIterator<Item = &String>,
    ) -> anyhow::Result<String> {
        let mut literals = Vec::new();
        for word in words {
            literals.push(self.word(key, status, word).await?);
        }
        Ok(if literals.is_empty() {
            "false".into()
        } else {
            format!("{} in ({})", status.quoted, literals.join(", "))
        })
    }

    /// `word` as a literal, if the status column can hold it.
    pub async fn word(&mut self, key: &str, status: &Column, word: &str) -> anyhow::Result<String> {
        let literal = catalog::literal(self.conn, word).await?;
        let cast = sqlx::query(AssertSqlSafe(format!("select {literal}::{}", status.type_name)));
        match cast.persistent(false).execute(&mut *self.conn).await {
            Ok(_) => Ok(literal),
            Err(error) if !is_miswritten(&error) => Err(error.into()),
            Err(_) => {
                let labels = sqlx::query_scalar(
                    "select string_agg(enumlabel, ', ' order by enumsortorder) from pg_enum
                     where enumtypid = $1::regtype",
                );
                let labels: Option<String> =
                    labels.bind(&status.type_name).fetch_one(&mut *self.conn).await?;
                let fix = labels.map_or("use a value of that type".into(), |labels| {
                    format!("use one of {labels}")
                });
                refuse!(
                    "source {:?}: {key}: the column {}, of type {}, cannot hold {word:?}; {fix}",
                    self.source.name,
                    status.quoted,
                    status.type_name
                )
            }
        }
    }

    /// Runs `expression` over no rows, and returns the name of its type.
    pub async fn type_of(&mut self, key: &str, expression: &str) -> anyhow::Result<String> {
        let Relation { name, role, .. } = self.relation;
        let query =
            AssertSqlSafe(format!("select {expression} from {name} limit 0")).into_sql_str();
        let typed = async {
            let mut read_only = self.conn.begin_with("begin read only").await?;
            sqlx::query(query.clone()).execute(&mut *read_only).await?;
            let statement = read_only.prepare(query).await?;
            read_only.rollback().await?;
            Ok(statement
                .columns()
                .first()
                .map_or(String::new(), |column| column.type_info().name().to_owned()))
        };
        let grant = format!(
            "run: grant select on {name} to {role}, and the same for any other table that it reads"
        );
        typed.await.map_err(|error| blame(self.source, key, error, &grant))
    }

    pub async fn text(&mut self, name: &str, expression: Option<&str>) -> anyhow::Result<String> {
        let expression = bracketed(expression.unwrap_or("null"));
        Ok(match self.type_of(&format!("read.{name}"), &expression).await?.as_str() {
            "JSON" | "JSONB" => format!("({expression} #>> '{{}}')"),
            "NUMERIC" | "MONEY" => format!("trim_scale({expression}::numeric)::text"),
            // A cast to numeric keeps 6 digits of a real, and 15 of a double. That rids a fraction
            // of its noise, but a whole number needs them all.
            "FLOAT8" => format!(
                "trim_scale(case when {expression} = trunc({expression})
                     then {expression}::text::numeric else {expression}::numeric end)::text"
            ),
            "FLOAT4" => {
                self.advice.push(format!(
                    "read.{name} is a real, which cannot hold every whole number above 16777216, \
                     nor sen above 131072; make it numeric"
                ));
                format!("trim_scale({expression}::text::numeric)::text")
            }
            _ => format!("{expression}::text"),
        })
    }

    /// The expression as Unix seconds, and whether its time zone is known.
    pub async fn time(
        &mut self,
        name: &str,
        expression: Option<&str>,
    ) -> anyhow::Result<(String, bool)> {
        let key = format!("read.{name}");
        let expression = bracketed(expression.unwrap_or("null"));
        let zoneless =
            matches!(self.type_of(&key, &expression).await?.as_str(), "TIMESTAMP" | "DATE");
        if zoneless {
            self.advice.push(format!(
                "{key} has no time zone and is read as UTC; say which it is, as in \"{name} at \
                 time zone 'Asia/Jakarta'\""
            ));
        }
        let seconds = format!("extract(epoch from {expression}::timestamptz)::float8");
        self.type_of(&key, &seconds).await?;
        Ok((seconds, !zoneless))
    }
}

/// The line break ends any `--` comment in the expression.
pub fn bracketed(expression: &str) -> String {
    format!("({expression}\n)")
}
